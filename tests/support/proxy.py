"""The real `sparql-proxy serve`, as a child process on loopback."""

import os
import select
import subprocess
import sys
import tempfile
from pathlib import Path

_START_SECONDS = 120


class Proxy:
    """`with Proxy("--backend", url) as proxy:` serves at `proxy.url`, which has no final slash."""

    def __init__(self, *arguments, env=None, command=(sys.executable, "-m", "proxy"), cwd=None):
        self.arguments = arguments
        self._command = [*map(str, command), "serve", "--port", "0", *map(str, arguments)]
        inherited = {k: v for k, v in os.environ.items() if not k.startswith("SPARQL_PROXY_")}
        self._env = inherited | (env or {})
        self._cwd = cwd
        self.process = None

    def start(self):
        self._folder = tempfile.TemporaryDirectory()
        self._log_file = Path(self._folder.name, "stderr")
        self._final_log = None
        with self._log_file.open("ab") as log:
            self.process = subprocess.Popen(
                self._command,
                stdin=subprocess.DEVNULL,
                stdout=subprocess.PIPE,
                stderr=log,
                env=self._env,
                cwd=self._cwd,
                text=True,
            )
        spoke = select.select([self.process.stdout], [], [], _START_SECONDS)[0]
        line = self.process.stdout.readline() if spoke else ""
        if "listening on " not in line:
            self.stop()
            raise RuntimeError(f"the proxy did not start:\n{line}{self.log}")
        self.url = line.split()[-1].rstrip("/")
        self.port = int(self.url.rpartition(":")[2])
        return self

    @property
    def log(self):
        """Standard error so far. A line may take a moment to appear; after stop() all are there."""
        return self._log_file.read_text() if self._final_log is None else self._final_log

    def stop(self):
        if self._final_log is not None:
            return
        self.process.terminate()
        try:
            self.process.wait(40)
        except subprocess.TimeoutExpired:
            self.process.kill()
            self.process.wait()
        self.process.stdout.close()
        self._final_log = self.log
        self._folder.cleanup()

    def __enter__(self):
        return self.start()

    def __exit__(self, *_):
        self.stop()
