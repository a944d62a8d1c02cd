"""Compressed files and zip archives, told by their first bytes."""

import io
import re
import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from importlib import import_module
from typing import IO

SUFFIXES = (".gz", ".bz2", ".xz", ".zip")

# By title: the first bytes, and the module. Python can be built without the last two.
_COMPRESSIONS = {
    "gzip": (re.compile(rb"\x1f\x8b"), "gzip"),
    "bzip2": (re.compile(rb"BZh[1-9](?:1AY&SY|\x17rE8P)"), "bz2"),
    "xz": (re.compile(rb"\xfd7zXZ\0"), "lzma"),
}
_ZIP = re.compile(rb"PK(?:\x03\x04|\x05\x06)")
_UNREAD = {
    "a tar archive": re.compile(rb".{257}ustar(?:\x0000|  \0)", re.DOTALL),
    "a 7z archive": re.compile(rb"7z\xbc\xaf"),
    "a RAR archive": re.compile(rb"Rar!\x1a"),
    "compressed with Zstandard": re.compile(rb"\x28\xb5\x2f\xfd"),
    "an archive within an archive": _ZIP,
}


def unpack(
    data: bytes, max_bytes: int | None, choose: Callable[[list[str]], list[str]]
) -> Iterator[tuple[str, bytes]]:
    """The name and content of each chosen file of a zip archive, or else one content, unnamed.

    `max_bytes` limits all of them together.
    """
    budget = _Budget(max_bytes)
    for name, packed in _members(data, budget, choose) if _ZIP.match(data) else [("", data)]:
        content = _decompressed(packed, budget)
        for kind, start in _UNREAD.items():
            if start.match(content):
                raise ValueError(f"{name or 'it'} is {kind}; unpack it first")
        yield name, content


class _TooLarge(ValueError):
    pass


class _Budget:
    def __init__(self, limit: int | None) -> None:
        self.limit = limit
        self._used = 0

    def read(self, stream: IO[bytes]) -> bytes:
        if self.limit is None:
            return stream.read()
        content = stream.read(self.limit - self._used + 1)
        self._used += len(content)
        if self._used > self.limit:
            raise _TooLarge(f"larger than {self.limit} bytes (--fetch-max-bytes)")
        return content


def _decompressed(data: bytes, budget: _Budget) -> bytes:
    for title, (start, module) in _COMPRESSIONS.items():
        if start.match(data):
            with _reading(title), import_module(module).open(io.BytesIO(data)) as stream:
                return budget.read(stream)
    return data


def _members(
    data: bytes, budget: _Budget, choose: Callable[[list[str]], list[str]]
) -> Iterator[tuple[str, bytes]]:
    with _reading("zip"):
        archive = zipfile.ZipFile(io.BytesIO(data))
    # macOS adds a hidden twin of each file.
    files = [name for name in archive.namelist() if name.rpartition("/")[2][:1] not in ("", ".")]
    chosen = choose(list(dict.fromkeys(files)))
    if not chosen:
        raise ValueError("it is a zip archive with no RDF file in it")
    for name in chosen:
        member = archive.getinfo(name)
        if member.flag_bits & 1:
            raise ValueError(f"{name} needs a password; unpack it first")
        # With the other methods, zipfile unpacks more than it is asked for.
        is_bounded = member.compress_type in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED)
        if budget.limit is not None and not is_bounded:
            raise ValueError(f"{name} is packed by another method than deflate")
        with _reading("zip"), archive.open(member) as stream:
            content = budget.read(stream)
        yield name, content


@contextmanager
def _reading(title: str) -> Iterator[None]:
    try:
        yield
    except (_TooLarge, MemoryError):
        raise
    except (ImportError, NotImplementedError) as error:
        raise ValueError(f"this Python cannot unpack its {title} data: {error}") from None
    except Exception as error:  # Each module has errors of its own.
        is_cut = isinstance(error, EOFError) or "not a zip file" in str(error)
        raise ValueError(f"broken {title} data: {'it is cut off' if is_cut else error}") from None
