"""Why a source gave no answer. Each message is for the client, and each kind has its status."""


class QueryError(Exception):
    status = 500


class LimitExceeded(QueryError):
    """SILENT does not hide this: the answer would be cut short without a word."""

    status = 422


class SourceError(QueryError):
    """One source failed. This is what SILENT hides."""

    status = 502


class Unreachable(SourceError):
    """No answer came, so a second request is not worth its wait."""


class Overdue(Unreachable):
    """The source took too long."""


class Refused(Unreachable):
    """The guard did not let a request out."""

    status = 403


class ErrorStatus(SourceError):
    """A source answered, but not with success."""

    def __init__(self, code: int, detail: str, retry_after: float | None = None) -> None:
        super().__init__(f"it answered HTTP {code}" + (f": {detail}" if detail else ""))
        self.code, self.retry_after = code, retry_after

    def pause(self, usual: float, longest: float) -> float | None:
        """Seconds until it is worth another try, if ever. A `usual` of 0 allows no more tries."""
        seconds = usual if self.retry_after is None else self.retry_after
        is_passing = self.code == 429 or (self.code == 503 and self.retry_after)
        return seconds if is_passing and usual and seconds <= longest else None


def may_be_our_own(error: SourceError) -> bool:
    """Whether a backend, with its own network and credentials, might get an answer."""
    if isinstance(error, ErrorStatus):
        return error.code in (401, 403, 407, 415)
    return isinstance(error, Unreachable) and not isinstance(error, Overdue)


def naming(source: str, error: SourceError) -> SourceError:
    """The same failure, with its source in front."""
    kind = SourceError if isinstance(error, ErrorStatus) else type(error)
    return kind(f"{source}: {error}")
