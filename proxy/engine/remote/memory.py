"""Which URLs are endpoints, remembered across the processes that run queries."""

import hashlib
import mmap
import struct
import time

_SLOT = struct.Struct("16sd")
_SLOTS = 65536


class KindMemory:
    """A fixed table in memory that forked processes share. A newer URL may displace an older.

    It needs no lock: the verdict is part of the digest, so a torn write matches nothing.
    """

    def __init__(self, lifetime: float = 3600.0) -> None:
        self._table = mmap.mmap(-1, _SLOT.size * _SLOTS)
        self._lifetime = lifetime

    def is_endpoint(self, url: str) -> bool | None:
        digest, expiry = _SLOT.unpack_from(self._table, _offset(url))
        if time.monotonic() < expiry:
            for verdict in (True, False):
                if digest == _digest(f"{verdict} {url}"):
                    return verdict
        return None

    def remember(self, url: str, is_endpoint: bool) -> None:
        expiry = time.monotonic() + self._lifetime
        _SLOT.pack_into(self._table, _offset(url), _digest(f"{is_endpoint} {url}"), expiry)


def _digest(text: str) -> bytes:
    return hashlib.blake2b(text.encode(errors="replace"), digest_size=16).digest()


def _offset(url: str) -> int:
    return int.from_bytes(_digest(url)) % _SLOTS * _SLOT.size
