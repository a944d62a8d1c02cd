"""The entries of --void, and what is kept of their files once they are read."""

import os
import re
from collections.abc import Iterable, Mapping
from typing import NamedTuple

from proxy.settings.fields import SettingsError

_URL = re.compile(r"https?://", re.IGNORECASE)
# Ends where the next `=` would be a parameter's own.
_PARAMETER_NAME = re.compile(r"[^?]*\?(?:.*&)?[^=&]*")
_ADDRESS = re.compile(r"(?:https?://)?([^/?#]*)([^?#]*)([^#]*)", re.IGNORECASE)


class Partition(NamedTuple):
    """Its triples, and their distinct subjects and objects. A class has its instances for each."""

    triples: int
    subjects: int | None = None
    objects: int | None = None


# A class, a property, or a property of a class's instances.
Key = tuple[str | None, str | None]
Description = Mapping[Key, Partition]


class ReadEntry(str):
    """An entry with its description, so that the settings take it to every worker."""

    address: str
    description: Description


def descriptions(entries: Iterable[str]) -> dict[str, Description]:
    """By `address_of` the endpoint."""
    return {each.address: each.description for each in entries if isinstance(each, ReadEntry)}


def address_of(endpoint: str) -> str:
    """The same for the usual spellings of one endpoint: http or https, a final slash or none."""
    parts = _ADDRESS.match(endpoint)
    assert parts is not None
    return parts[1].lower() + parts[2].rstrip("/") + parts[3]


def is_url(text: str) -> bool:
    return _URL.match(text) is not None


def split(entry: str) -> tuple[str, str]:
    """The endpoint and its file or URL, either of which may hold a `=`."""
    splits = [(entry[: at.start()], entry[at.end() :]) for at in re.finditer("=", entry)]
    files = [(left, right) for left, right in splits if os.path.exists(os.path.expanduser(right))]
    urls = [pair for pair in splits if is_url(pair[1]) and not _PARAMETER_NAME.fullmatch(pair[0])]
    endpoint, source = (files or urls or splits[-1:] or [("", "")])[0]
    endpoint, source = endpoint.strip().removeprefix("<").removesuffix(">"), source.strip()
    if not is_url(endpoint) or not source:
        expected = "ENDPOINT=FILE, such as https://example.org/sparql=void.ttl"
        raise SettingsError(f"--void: expected {expected}, got {entry!r}")
    return endpoint, source
