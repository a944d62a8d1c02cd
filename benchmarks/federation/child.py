"""A server as a child process: it prints one line of JSON when ready, and ends with its stdin."""

import json
import subprocess
from pathlib import Path
from typing import Any, Self

from tests.support.environment import ROOT


class Child:
    def __init__(self, *command: str | Path) -> None:
        self._command = command
        self.announced: Any = None

    def __enter__(self) -> Self:
        self._process = subprocess.Popen(
            self._command, cwd=ROOT, stdin=subprocess.PIPE, stdout=subprocess.PIPE
        )
        line = self._process.stdout.readline()
        if not line:
            self.__exit__()
            raise RuntimeError(f"{' '.join(map(str, self._command))} did not start")
        self.announced = json.loads(line)
        return self

    def __exit__(self, *_: object) -> None:
        self._process.kill()
        self._process.communicate()

    def restart(self) -> None:
        self.__exit__()
        self.__enter__()
