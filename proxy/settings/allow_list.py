"""The entries of --allow-service, and whether a URL lies under one.

A URL matches only if every reader would take it to the same place: the backend, its HTTP client
and the server at the far end. So one that is malformed, or that disguises a `..`, matches nothing.
"""

import re
import unicodedata
from collections.abc import Iterable
from typing import NamedTuple
from urllib.parse import quote, unquote

from proxy.settings.fields import SettingsError, setting

_DEFAULT_PORTS = {"http": 80, "https": 443}
_MAX_DECODINGS = 4
# RFC 3987, 2.2, with plain hosts only.
_IN_USER = r"[\w.~!$&'()*+,;=:-]|%[0-9a-f]{2}"
_IN_PATH = rf"{_IN_USER}|[@/\u00a0-\ud7ff\uf900-\ufdcf\ufdf0-\uffef\U00010000-\U000efffd]"
_URL = re.compile(
    rf"""(?P<scheme>[a-z][a-z0-9+.-]*+):
    (?: //(?P<user>(?:{_IN_USER})*+@)? (?P<host>\[[0-9a-f:.]++\]|[\w.-]*+) (?::(?P<port>\d{{0,8}}))?
        (?![^/?\#]) | (?!//) )
    (?P<path>(?:{_IN_PATH})*+) (?:\?(?P<query>(?:{_IN_PATH}|\?)*+))?
    (?P<fragment>\#(?:{_IN_PATH}|\?)*+)?""",
    re.VERBOSE | re.IGNORECASE | re.ASCII,
)
_ESCAPE_OR_NOT_ASCII = re.compile(r"%..|[^\x00-\x7f]+")
# Servers agree on what `..` removes only where they agree on the segments.
_PLAIN_SEGMENTS = re.compile(r"(?:/[\w.~-]++)*+/?", re.ASCII)
# Jena's service enhancer takes : and + for its own separators, and drops a last one.
_CLIMBS = re.compile(r"[/\\]\s*+\.\.\s*+(?![^/\\;?#\x00:+])")


def allow_service_setting() -> tuple[str, ...]:
    """Both the server and the engine have it."""
    help = "the only URLs that SERVICE and LOAD may name, each with the paths below it"
    return setting((), help, metavar="URL")


class _Place(NamedTuple):
    origin: tuple[str, str, int | None]
    path: str
    query: str | None

    def holds(self, other: "_Place") -> bool:
        if self.query is not None or not self.path.startswith("/"):
            return self == other
        folder = self.path.removesuffix("/") + "/"
        is_below = other.path == self.path or other.path.startswith(folder)
        return is_below and self.origin == other.origin


class AllowList:
    """`url in AllowList(entries)`. With no entries it is false, and holds every URL."""

    def __init__(self, entries: Iterable[str]) -> None:
        self._places = [_entry(entry.strip()) for entry in entries]

    def __bool__(self) -> bool:
        return bool(self._places)

    def __contains__(self, url: str) -> bool:
        if not self._places:
            return True
        place = _place(url)
        return place is not None and any(each.holds(place) for each in self._places)


def _entry(entry: str) -> _Place:
    found = _URL.fullmatch(entry)
    if re.search(r"//[^/?#]*@", entry):  # The message leaves out what may be a password.
        raise SettingsError("--allow-service: a URL must hold no credentials")
    if "*" in entry:
        raise SettingsError(f"--allow-service: {entry!r}: there are no wildcards; name a prefix")
    # `localhost:3030/ds` is a URL too, but not the one that was meant.
    if not found or re.fullmatch(r"\d+(/.*)?", found["path"]) or not (place := _place(entry)):
        example = "https://query.wikidata.org/sparql"
        raise SettingsError(f"--allow-service: expected a URL such as {example}, got {entry!r}")
    return place


def _place(url: str) -> _Place | None:
    """The normal form of RFC 3986, 6.2.2 and 6.2.3. None if readers could differ."""
    if not (found := _URL.fullmatch(url)):
        return None
    scheme, host, path = found["scheme"].lower(), (found["host"] or "").lower(), found["path"]
    port = int(found["port"]) if found["port"] else _DEFAULT_PORTS.get(scheme)
    if scheme in _DEFAULT_PORTS:
        path = path or "/"
        if not host or not port or port > 65535:
            return None
    elif scheme == "file" and not path.startswith("/"):
        return None
    elif found["user"] or found["query"] is not None or found["fragment"]:
        return None  # They would be part of a file's name.
    if path.startswith("/") and _PLAIN_SEGMENTS.fullmatch(path):
        path = _without_dot_segments(path)
    elif _may_climb(path):
        return None
    query = found["query"] and _normal_escapes(found["query"])
    return _Place((scheme, host, port), _normal_escapes(path), query)


def _without_dot_segments(path: str) -> str:
    kept: list[str] = []
    segments = path.split("/")[1:]
    for segment in segments:
        if segment == "..":
            del kept[-1:]
        elif segment != ".":
            kept.append(segment)
    return "/" + "/".join([*kept, ""] if segments[-1] in (".", "..") else kept)


def _may_climb(path: str) -> bool:
    """Whether the most lenient server, or chain of servers, might find a `..` segment."""
    for _ in range(_MAX_DECODINGS):
        decoded = unicodedata.normalize("NFKC", unquote(re.sub("(?i)%u00", "%", path)))
        if decoded == path:
            return _CLIMBS.search(path) is not None
        path = decoded
    return True


def _normal_escapes(text: str) -> str:
    def normal(found: re.Match[str]) -> str:
        written = found[0]
        return quote(bytes.fromhex(written[1:]) if written[0] == "%" else written.encode(), safe="")

    return _ESCAPE_OR_NOT_ASCII.sub(normal, text)
