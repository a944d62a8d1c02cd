"""The running federation, and one measured and checked run of a query in it."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from http.client import HTTPException
from pathlib import Path

from benchmarks.federation import engines
from benchmarks.federation.answers import Rows, fault_in
from benchmarks.federation.engines import Engine
from benchmarks.federation.network import Network, Session, serving
from benchmarks.federation.queries import Order, Query
from benchmarks.report import say

TIMEOUT = 120.0
_LONGEST_EXERCISE = 10.0


@dataclass(frozen=True)
class Case:
    """A query with its right answer and the calls that bare Fuseki makes in each order."""

    query: Query
    expected: Rows
    calls: dict[Order, int]

    @property
    def best(self) -> Order:
        return min(self.calls, key=self.calls.__getitem__)

    @property
    def worst(self) -> Order:
        return max(self.calls, key=self.calls.__getitem__)

    @property
    def fewest_calls(self) -> int:
        return self.calls[self.best]

    def __str__(self) -> str:
        return self.query.name


@dataclass(frozen=True)
class Run:
    seconds: float
    calls: int
    bytes: int
    overrun: float
    proxy_header: str = ""
    timed_out: bool = False
    """Then the figures are lower bounds."""
    fault: str | None = None
    probes: int = 0
    is_worked_out: bool = False
    """From a run at another latency."""


@dataclass
class Lab:
    folder: Path
    network: Network
    fuseki: Engine
    faults: list[str] = field(default_factory=list)
    checked: int = 0

    def run(
        self,
        engine: Engine,
        case: Case,
        order: Order,
        session: Session | None = None,
        *,
        delayed: bool = True,
        timeout: float | None = None,
    ) -> Run:
        """Run the query as written in `order`. Only a run given a `timeout` may time out."""
        session = session or self.network.session()
        session.reset(delayed=delayed)
        text = engine.write(case.query, order, session.urls)
        started = time.perf_counter()
        try:
            reply = engine.ask(text, timeout or TIMEOUT)
        except (OSError, HTTPException) as error:
            if timeout and isinstance(error, TimeoutError):
                return Run(timeout, *session.cut_off(), timed_out=True)
            seconds, traffic = time.perf_counter() - started, session.cut_off()
            header, fault = "", repr(error)
        else:
            seconds = time.perf_counter() - started
            # Refusing a rival's further calls instead would make it throttle later queries.
            if engine.rival and not session.falls_quiet(within=1.0):
                engine.interrupt()
            traffic = session.traffic()
            header = reply.proxy_header
            if reply.status == 200:
                fault = fault_in(reply.body, case.query, case.expected)
            else:
                fault = f"status {reply.status}: {reply.body[:200].decode(errors='replace')}"
        self.checked += 1
        if fault:
            self.complain(f"{engine.name}, {case} in order {order}: {fault}", not engine.rival)
        return Run(seconds, *traffic, header, fault=fault)

    def complain(self, message: str, fatal: bool = True) -> None:
        say(f"WRONG: {message}")
        if fatal:
            self.faults.append(message)

    def exercise(self, engine: Engine, case: Case, order: Order) -> bool:
        """A run that is neither timed nor checked. False if the engine does not manage it."""
        text = engine.write(case.query, order, self.network.session().urls)
        try:
            return engine.ask(text, _LONGEST_EXERCISE).status == 200
        except (OSError, HTTPException):
            return False

    def warm_up(self, engine: Engine, cases: list[Case]) -> None:
        """Let the JVM compile, and the endpoints remember their answers, before any timing."""
        say(f"Warming up: {engine.name}")
        for case in cases:
            self.run(engine, case, case.best, delayed=False)


@contextmanager
def opened(folder: Path) -> Iterator[Lab]:
    with serving(folder) as network, engines.fuseki(folder) as fuseki:
        yield Lab(folder, network, fuseki)
