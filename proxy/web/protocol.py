"""How a query is put to a remote endpoint (SPARQL 1.1 Protocol, 2.1)."""

import re

from yarl import URL

from proxy.web.errors import ErrorStatus
from proxy.web.transport import Request

_ACCEPT = "application/sparql-results+json, application/sparql-results+xml;q=0.9, */*;q=0.1"
# The longest URL that is tried first, and the longest that most servers take.
_MAX_GET_URL, _MAX_URL = 2000, 8000
_ENDPOINT_HINT = re.compile(r"sparql|query|endpoint", re.IGNORECASE)


def hints_at_endpoint(url: URL | str) -> bool:
    return _ENDPOINT_HINT.search(str(url)) is not None


def fits_a_get(url: URL, query: str, longest: int = _MAX_GET_URL) -> bool:
    return len(query) < longest and len(str(url.extend_query(query=query))) <= longest


def first_request(url: URL, query: str, first_bytes: int | None = None) -> Request:
    """A GET can be cached. A POST is a form, the one kind that Virtuoso answers."""
    return _request(url, query, first_bytes, is_get=fits_a_get(url, query))


def second_request(url: URL, query: str, first: Request, error: ErrorStatus) -> Request:
    """By the other method. Raises the error unless the method may be its cause."""
    was_get = first.form is None
    if error.code not in (405, 414 if was_get else 501):
        raise error
    if not was_get and not fits_a_get(url, query, _MAX_URL):
        raise error
    return _request(url, query, first.first_bytes, is_get=not was_get)


def _request(url: URL, query: str, first_bytes: int | None, *, is_get: bool) -> Request:
    if is_get:
        return Request(url.extend_query(query=query), _ACCEPT, None, first_bytes)
    return Request(url, _ACCEPT, {"query": query}, first_bytes)
