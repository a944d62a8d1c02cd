"""Documents that a proxy's helper queries have downloaded, kept for the query that they plan.

Each query has a process of its own, so they meet in a folder that only this user can read.
"""

import asyncio
import hashlib
import pickle
import shutil
import tempfile
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path

from proxy.web.transport import Response

_PATIENCE_SECONDS = 60.0


class Folders:
    """The front's side. A folder goes with its request's last query, or when none has come."""

    def __init__(self) -> None:
        self._root = tempfile.TemporaryDirectory(prefix="sparql-proxy-", ignore_cleanup_errors=True)
        self._users = Counter[Path]()
        self._finished: set[Path] = set()
        self._removals: dict[Path, asyncio.TimerHandle] = {}

    @contextmanager
    def of(self, token: str, *, is_last: bool) -> Iterator[str]:
        folder = Path(self._root.name, _digest(token))
        self._users[folder] += 1
        try:
            yield str(folder)
        finally:
            self._users -= Counter([folder])
            if earlier := self._removals.pop(folder, None):
                earlier.cancel()
            if is_last:
                self._finished.add(folder)  # A late probe may still be using it.
            seconds = 0 if folder in self._finished else _PATIENCE_SECONDS
            loop = asyncio.get_running_loop()
            self._removals[folder] = loop.call_later(seconds, self._remove, folder)

    def close(self) -> None:
        self._root.cleanup()

    def _remove(self, folder: Path) -> None:
        del self._removals[folder]
        if folder not in self._users:
            self._finished.discard(folder)
            shutil.rmtree(folder, ignore_errors=True)


def has_downloads(folder: str) -> bool:
    return bool(folder) and Path(folder).exists()


def shared(folder: str, name: str, download: Callable[[], Response]) -> Response:
    """With no room on the disk, it is only downloaded again."""
    import fcntl  # Missing on Windows, where importing this module must still work.

    try:
        Path(folder).mkdir(exist_ok=True)
        file = Path(folder, _digest(name)).open("a+b", buffering=0)  # noqa: SIM115
    except OSError:
        return download()
    with file:
        fcntl.flock(file, fcntl.LOCK_EX)
        file.seek(0)
        with suppress(EOFError, pickle.UnpicklingError):
            kept: Response = pickle.loads(file.readall())
            return kept
        response = replace(download(), headers={})
        with suppress(OSError):
            file.truncate(0)
            file.write(pickle.dumps(response))
        return response


def _digest(text: str) -> str:
    return hashlib.sha256(text.encode(errors="replace")).hexdigest()
