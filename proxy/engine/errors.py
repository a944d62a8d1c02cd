"""Why a query got no answer. Each message is for the client, and each kind has its status."""


class EngineError(Exception):
    status = 500


class BadQuery(EngineError):
    status = 400


class ReadOnly(EngineError):
    status = 403

    def __init__(self) -> None:
        super().__init__(
            "The embedded engine is read-only and takes no updates. "
            "To change data, run the proxy with --backend in front of a server such as Fuseki."
        )


class NotAcceptable(EngineError):
    status = 406


class UnsupportedMediaType(EngineError):
    status = 415


class LimitExceeded(EngineError):
    """SILENT does not hide this: the answer would be cut short without a word."""

    status = 422


class TimedOut(EngineError):
    status = 503


class SourceError(EngineError):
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
