"""Runs the small queries whose answers are cached: once each, and a few at a time per endpoint."""

import asyncio
from collections.abc import Awaitable, Callable, Hashable, Sequence
from dataclasses import dataclass
from typing import NamedTuple
from weakref import WeakValueDictionary

from proxy.optimizer.backend import Backend, BackendError
from proxy.optimizer.cache import FAILURE_LIFETIME, Cache
from proxy.optimizer.events import Observer
from proxy.optimizer.tables import UNBOUND, Row, number, read_table
from proxy.settings.planning import PlanningSettings

_MAX_ANSWER_BYTES = 4 << 20
_MAX_IN_FLIGHT = 256
# A slow probe goes on after its query has stopped waiting, for the next query's sake.
_PATIENCE = 5

# One figure per column; empty if the probe failed.
Figures = tuple[int, ...]
# Runs a query that calls the given endpoint, or "" for none.
Select = Callable[[str, str], Awaitable[bytes]]


class Probe(NamedTuple):
    key: Hashable
    measure: Callable[[Select], Awaitable[Figures]]


async def one_row(select: Select, endpoint: str, query: str, columns: Sequence[str]) -> Row:
    rows = read_table(await select(endpoint, query), columns).rows
    if len(rows) > 1:
        raise BackendError("a count has more than one row")
    # Some stores answer a count over nothing with no row.
    return rows[0] if rows else (UNBOUND,) * len(columns)


def numbers(cells: Row) -> Figures:
    return tuple(0 if cell == UNBOUND else number(cell) for cell in cells)


async def counts(select: Select, endpoint: str, query: str, columns: Sequence[str]) -> Figures:
    return numbers(await one_row(select, endpoint, query, columns))


@dataclass
class _Flight:
    task: asyncio.Task[Figures]
    started: float
    waiters: int = 0


class Prober:
    def __init__(self, settings: PlanningSettings, observe: Observer) -> None:
        self._settings, self._observe = settings, observe
        self._answers: Cache[Figures] = Cache(settings)
        self._flights: dict[Hashable, _Flight] = {}
        self._slots: WeakValueDictionary[str, asyncio.Semaphore] = WeakValueDictionary()

    async def ask(self, backend: Backend, probes: Sequence[Probe], wait: float) -> list[Figures]:
        """Each probe's figures. Those that failed, or are not in after `wait`, are empty."""
        keys = [(backend.identity, probe.key) for probe in probes]
        answers = {key: self._answers.get(key) for key in keys}
        flights = {}
        for key, probe in dict(zip(keys, probes, strict=True)).items():
            self._observe("counts_cache_miss" if answers[key] is None else "counts_cache_hit")
            if answers[key] is None and (flight := self._join(key, backend, probe, wait)):
                flights[key] = flight
        await self._wait_for(list(flights.values()), wait)
        for key, flight in flights.items():
            if flight.task.done() and not flight.task.cancelled():
                answers[key] = flight.task.result()
        return [answers[key] or () for key in keys]

    async def close(self) -> None:
        tasks = [flight.task for flight in self._flights.values()]
        for task in tasks:
            task.cancel()
        await asyncio.gather(*tasks, return_exceptions=True)

    def _join(self, key: Hashable, backend: Backend, probe: Probe, wait: float) -> _Flight | None:
        if key not in self._flights and len(self._flights) < _MAX_IN_FLIGHT and wait > 0:
            task = asyncio.create_task(self._run(key, backend, probe, wait * _PATIENCE))
            task.add_done_callback(lambda _: self._flights.pop(key, None))
            self._flights[key] = _Flight(task, asyncio.get_running_loop().time())
        return self._flights.get(key)

    async def _wait_for(self, flights: list[_Flight], wait: float) -> None:
        if not flights:
            return
        # A probe that has used up its time is not waited for a second time.
        deadline = max(flight.started for flight in flights) + wait
        for flight in flights:
            flight.waiters += 1
        try:
            timeout = max(deadline - asyncio.get_running_loop().time(), 0)
            await asyncio.wait([flight.task for flight in flights], timeout=timeout)
        except asyncio.CancelledError:
            for flight in flights:
                if flight.waiters == 1:
                    flight.task.cancel()
            raise
        finally:
            for flight in flights:
                flight.waiters -= 1

    async def _run(self, key: Hashable, backend: Backend, probe: Probe, timeout: float) -> Figures:
        async def select(endpoint: str, query: str) -> bytes:
            limit = self._settings.endpoint_concurrency
            async with self._slots.setdefault(endpoint, asyncio.Semaphore(limit)):
                return await backend.select(query, timeout=timeout, max_bytes=_MAX_ANSWER_BYTES)

        try:
            async with asyncio.timeout(timeout):
                figures = await probe.measure(select)
        except (BackendError, TimeoutError):
            self._observe("probe_failed")
            self._answers.put(key, (), FAILURE_LIFETIME)
            return ()
        self._observe("probe_ok")
        self._answers.put(key, figures)
        return figures
