"""Tells a whole answer from one that an endpoint cut short without a word.

An answer of n rows is whole if the endpoint has been seen to send more than n. To see that, it is
asked for a number of made-up rows; if fewer arrive, that is its cap.
"""

from contextlib import suppress

from proxy.optimizer.backend import Backend, BackendError
from proxy.optimizer.phrasing import Phrasing
from proxy.optimizer.probes import Figures, Probe, Prober, Select, counts
from proxy.planner.outline import Part
from proxy.syntax import tree

# Caps tend to be round, so each size asked for is just past a round number.
_FIRST_SIZE = 1001


def capacity_probe(phrasing: Phrasing, part: Part, more_than: float = 0) -> Probe:
    """Its figures: the endpoint's cap or a number above `more_than`, and if it is Virtuoso."""
    rows = _size_past(more_than)
    service, endpoint = part.element, part.endpoint or ""
    assert isinstance(service, tree.Service)

    async def arriving(select: Select, empty: bool) -> Figures:
        query = phrasing.capacity_probe(service, rows, empty=empty)
        return await counts(select, endpoint, query, ["rows", "virtuoso"])

    async def measure(select: Select) -> Figures:
        # Rows that bind nothing are a thirtieth of the bytes, but a store may refuse or drop them.
        with suppress(BackendError):
            arrived, is_virtuoso = await arriving(select, empty=True)
            if arrived == rows or is_virtuoso:
                return arrived, is_virtuoso
        return await arriving(select, empty=False)

    return Probe(("capacity", endpoint, rows), measure)


def _size_past(rows: float) -> int:
    size = _FIRST_SIZE
    while size <= rows:
        size = size * 2 - 1
    return size


class Capacity:
    """One query's view of its endpoints' caps. The prober remembers the answers."""

    def __init__(self, phrasing: Phrasing, prober: Prober, backend: Backend, wait: float) -> None:
        self._phrasing, self._prober, self._backend, self._wait = phrasing, prober, backend, wait

    async def cap_up_to(self, part: Part, rows: float) -> int | None:
        """The endpoint's cap, or None if it certainly sends more than `rows` rows."""
        arrived, _ = await self._figures(part, rows)
        return arrived if arrived < _size_past(rows) else None

    async def is_virtuoso(self, part: Part) -> bool:
        return bool((await self._figures(part, 0))[1])

    async def is_whole(self, part: Part, rows: int) -> bool:
        cap = await self.cap_up_to(part, rows) if rows else None
        return cap is None or rows < cap

    async def _figures(self, part: Part, rows: float) -> Figures:
        probe = capacity_probe(self._phrasing, part, rows)
        [figures] = await self._prober.ask(self._backend, [probe], self._wait)
        if not figures:
            raise BackendError("an endpoint's cap on results could not be checked")
        return figures
