"""Why the engine itself gave a query no answer."""

from proxy.web.errors import QueryError


class BadQuery(QueryError):
    status = 400


class ReadOnly(QueryError):
    status = 403

    def __init__(self) -> None:
        super().__init__(
            "The embedded engine is read-only and takes no updates. "
            "To change data, run the proxy with --backend in front of a server such as Fuseki."
        )


class NotAcceptable(QueryError):
    status = 406


class UnsupportedMediaType(QueryError):
    status = 415


class TimedOut(QueryError):
    status = 503
