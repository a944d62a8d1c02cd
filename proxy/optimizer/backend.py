"""What the optimizer needs of a backend. The server supplies it, bound to one client's request."""

from typing import Protocol


class BackendError(Exception):
    """A helper query got no complete answer."""

    def __init__(self, message: str, status: int | None = None) -> None:
        super().__init__(message)
        self.status = status


class Backend(Protocol):
    @property
    def identity(self) -> str:
        """A digest of the endpoint, the data set parameters and the client's credentials.

        Cached counts are shared only between requests of equal identity.
        """

    async def select(self, query: str, *, timeout: float, max_bytes: int) -> bytes:
        """Run a SELECT as this client and return the body, in SPARQL JSON.

        Raise BackendError on any status but 200, a broken transfer, `timeout` seconds or more
        than `max_bytes`. A probe is shared, so the call may outlive the client's request.
        """
