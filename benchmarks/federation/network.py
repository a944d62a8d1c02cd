"""The simulated network as the benchmark sees it: start the endpoints, read their counts."""

import json
import sys
import time
from collections.abc import Iterator
from contextlib import closing, contextmanager
from http.client import HTTPConnection
from itertools import count
from pathlib import Path
from typing import Any, NamedTuple

from benchmarks.federation.child import Child
from benchmarks.federation.queries import ENDPOINTS

LATENCY = 0.020
BYTES_PER_SECOND = 100e6 / 8
_LONGEST_WAIT = 60.0


class Traffic(NamedTuple):
    calls: int
    bytes: int
    """Request targets and bodies, both ways."""
    overrun: float
    """Seconds by which the endpoints' own work outlasted the simulated latency."""


class Session:
    """The endpoints under URLs of their own, with counts of their own."""

    def __init__(self, ports: dict[str, int], name: str, latency: float) -> None:
        self.latency = latency
        self._control_port = ports["control"]
        self._name = name
        self.urls = {each: f"http://127.0.0.1:{ports[each]}/{name}/sparql" for each in ENDPOINTS}

    def reset(self, *, delayed: bool) -> None:
        """Count from zero. Without `delayed` the endpoints answer as fast as they can."""
        self._control("PUT", f"?latency={self.latency}" if delayed else "")

    def traffic(self) -> Traffic:
        """The counts, once the endpoints are quiet: a probe may outlive its query."""
        self.falls_quiet(within=_LONGEST_WAIT)
        return Traffic(*self._control("GET")[:-1])

    def falls_quiet(self, within: float) -> bool:
        deadline = time.monotonic() + within
        while (busy := self._control("GET")[-1]) and time.monotonic() < deadline:
            time.sleep(0.01)
        return not busy

    def cut_off(self) -> Traffic:
        """The counts so far. Calls fail from now until the next reset."""
        return Traffic(*self._control("DELETE")[:-1])

    def _control(self, method: str, parameters: str = "") -> Any:
        with closing(HTTPConnection("127.0.0.1", self._control_port)) as connection:
            connection.request(method, f"/{self._name}{parameters}")
            return json.load(connection.getresponse())


class Network:
    def __init__(self, ports: dict[str, int]) -> None:
        self._ports = ports
        self._numbers = count()

    def session(self, latency: float = LATENCY) -> Session:
        session = Session(self._ports, f"{next(self._numbers):05}", latency)
        session.reset(delayed=False)
        return session


@contextmanager
def serving(folder: Path) -> Iterator[Network]:
    with Child(sys.executable, "-m", "benchmarks.federation.endpoints", folder) as child:
        yield Network(child.announced)
