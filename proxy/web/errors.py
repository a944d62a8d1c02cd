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


class Refused(Unreachable):
    """The guard did not let a request out."""

    status = 403


class ErrorStatus(SourceError):
    """A source answered, but not with success."""

    def __init__(self, code: int, detail: str, retry_after: float | None = None) -> None:
        super().__init__(f"it answered HTTP {code}" + (f": {detail}" if detail else ""))
        self.code, self.retry_after = code, retry_after


def naming(source: str, error: SourceError) -> SourceError:
    """The same failure, with its source in front."""
    kind = SourceError if isinstance(error, ErrorStatus) else type(error)
    return kind(f"{source}: {error}")
