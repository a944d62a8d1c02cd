"""Fetches one part's rows through the backend: whole, in batches of join values, or per row."""

import asyncio
from collections import defaultdict
from collections.abc import Callable, Coroutine, Iterable, Sequence
from dataclasses import dataclass, field
from math import inf
from typing import Any, TypeVar

from proxy.optimizer.backend import Backend, BackendError
from proxy.optimizer.capacity import Capacity
from proxy.optimizer.events import Observer
from proxy.optimizer.known import picker
from proxy.optimizer.lengths import keys_per_get
from proxy.optimizer.phrasing import Phrasing
from proxy.optimizer.tables import Row, Table, is_typed, number, read_table
from proxy.planner.outline import Part
from proxy.settings.planning import PlanningSettings
from proxy.syntax import tree

T = TypeVar("T")

_MAX_ANSWER_BYTES = 64 << 20
_BYTES_FOR_A_THREAD = 256 << 10
# A batch is sized to fill this share of the rows that its endpoint is expected to allow.
_SHARE_OF_CAP = 0.5
_USUAL_CAP = 10_000
# Few endpoints take this long over one row's call, or fetch this much in the time of one.
_SLOW_CALL_SECONDS, _BYTES_PER_ROUND_TRIP = 0.2, 250_000


class CutShort(BackendError):
    """An endpoint's cap on results cut a call that cannot be made smaller."""


@dataclass(frozen=True)
class Fetched:
    table: Table
    # The SERVICE calls that gave the rows, if the backend could make them again in their place.
    calls: list[str] = field(default_factory=list)
    call_count: int = 1


async def all_of(coroutines: Iterable[Coroutine[Any, Any, T]]) -> list[T]:
    """Like gather, but the first failure stops the rest."""
    tasks = [asyncio.create_task(coroutine) for coroutine in coroutines]
    try:
        return await asyncio.gather(*tasks)
    finally:
        for task in tasks:
            task.cancel()


async def computed(is_long: bool, function: Callable[..., T], *arguments: object) -> T:
    """Long work goes to a thread, so that other requests are served meanwhile."""
    return await asyncio.to_thread(function, *arguments) if is_long else function(*arguments)


class Fetcher:
    def __init__(
        self,
        phrasing: Phrasing,
        settings: PlanningSettings,
        backend: Backend,
        capacity: Capacity,
        observe: Observer,
    ) -> None:
        self._phrasing, self._settings, self._backend = phrasing, settings, backend
        self.capacity, self._observe = capacity, observe
        self._rows_left = settings.max_batch_rows
        self._clock = asyncio.get_running_loop().time
        self._batches_began: float | None = None
        self._batches_ended = 0.0
        self._bytes = 0
        self._slots: defaultdict[str | None, asyncio.Semaphore] = defaultdict(
            lambda: asyncio.Semaphore(settings.endpoint_concurrency)
        )

    def was_wasteful(self, calls_per_row: float) -> bool:
        """Whether so many calls per row would clearly have been quicker than what was fetched."""
        seconds = self._batches_ended - (self._batches_began or self._batches_ended)
        is_slow = seconds > _SLOW_CALL_SECONDS * max(calls_per_row, 10)
        return is_slow or self._bytes > _BYTES_PER_ROUND_TRIP * calls_per_row

    async def in_place(
        self, part: Part, text: str, keys: Table, filters: list[tree.Filter]
    ) -> Fetched:
        """Let the backend evaluate `text` as it would in the query, once per distinct key."""
        given = self._phrasing.shorthand.values(keys) if keys.columns else ""
        columns = self._phrasing.columns(part, keys.columns)
        pattern = f"{given} {text} {self._phrasing.filter(filters)}"
        table = await self._select(part, columns, pattern)
        return Fetched(table, call_count=len(keys.rows))

    async def passing(self, keys: Table, filters: list[tree.Filter]) -> Table:
        pattern = f"{self._phrasing.shorthand.values(keys)} {self._phrasing.filter(filters)}"
        return await self._select(None, keys.columns, pattern)

    async def whole(self, part: Part, filters: list[tree.Filter]) -> Fetched:
        """One call for all of a SERVICE's rows."""
        columns = self._phrasing.columns(part)
        call = self._phrasing.call(part, columns)
        table, sent = await self._call(part, call, columns, filters)
        if not await self.capacity.is_whole(part, sent):
            raise CutShort("an endpoint caps its results")
        return Fetched(table, [call])

    async def batched(
        self, part: Part, keys: Table, filters: list[tree.Filter], rows_per_key: float
    ) -> Fetched:
        cap = await self.capacity.cap_up_to(part, 0) or _USUAL_CAP
        fitting = int(cap * _SHARE_OF_CAP / max(rows_per_key, 1))
        if await self.capacity.is_virtuoso(part):
            fitting = min(fitting, keys_per_get(self._phrasing.query, part, keys))
        size = max(min(self._settings.batch_size, fitting), 1)
        # Only these calls are timed. The others, slow or not, would be made per row too.
        self._batches_began = self._batches_began or self._clock()
        async with asyncio.timeout_at(self._batches_began + self._settings.batch_timeout):
            fetched = await self._blocks(part, keys, filters, -(-len(keys.rows) // size))
        self._batches_ended = self._clock()
        return fetched

    async def _blocks(
        self, part: Part, keys: Table, filters: list[tree.Filter], count: int
    ) -> Fetched:
        size = -(-len(keys.rows) // count)
        blocks = (keys.rows[start : start + size] for start in range(0, len(keys.rows), size))
        pieces = await all_of(
            self._block(part, Table(keys.columns, block), filters) for block in blocks
        )
        rows = [row for piece in pieces for row in piece.table.rows]
        is_repeatable = all(piece.calls for piece in pieces)
        return Fetched(
            Table(pieces[0].table.columns, rows),
            [call for piece in pieces for call in piece.calls] if is_repeatable else [],
            sum(piece.call_count for piece in pieces),
        )

    async def _block(self, part: Part, keys: Table, filters: list[tree.Filter]) -> Fetched:
        columns = self._phrasing.columns(part, keys.columns)
        # A store may send "01" back as "1". Such keys travel with a number, which comes back as is.
        is_numbered = any(is_typed(cell) for row in keys.rows for cell in row)
        sent_keys, asked = keys, columns
        if is_numbered:
            tag = self._phrasing.fresh("key")
            sent_keys = keys.numbered(tag)
            asked = [tag, *columns[len(keys.columns) :]]
        call = self._phrasing.call(part, asked, sent_keys)
        table, sent = await self._call(part, call, asked, filters)
        if not await self.capacity.is_whole(part, sent):
            if len(keys.rows) == 1:
                raise CutShort("an endpoint caps its results")
            self._rows_left += len(table.rows)
            return await self._blocks(part, keys, filters, min(len(keys.rows), 4))
        if is_numbered:
            return Fetched(Table(tuple(columns), _renumbered(table.rows, keys.rows)))
        if not set(keys.rows).issuperset(map(picker(columns, keys.columns), table.rows)):
            raise BackendError("an endpoint sent back other join values than it was given")
        return Fetched(table, [call])

    async def _call(
        self, part: Part, call: str, columns: list[str], filters: list[tree.Filter]
    ) -> tuple[Table, int]:
        """The rows that pass the filters, and how many the endpoint sent."""
        if not filters:
            table = await self._select(part, columns, call)
            return table, len(table.rows)
        # The rows that fail fold into one, which still counts them.
        fresh = self._phrasing.fresh
        passes, times = fresh("passes"), fresh("times")
        verdict = f"COALESCE(IF({self._phrasing.condition(filters)}, 1, 0), 0)"
        aliases = {fresh(index): name for index, name in enumerate(columns)}
        groups = (f"(IF(?{passes}, ?{name}, 0) AS ?{alias})" for alias, name in aliases.items())
        folded = await self._select(
            part,
            [passes, times, *aliases],
            f"{call} BIND({verdict} AS ?{passes})",
            [passes, f"(COUNT(*) AS ?{times})", *aliases],
            f"GROUP BY ?{passes} {' '.join(groups)}",
        )
        counted = [(number(row[0]), number(row[1]), row[2:]) for row in folded.rows]
        self._spend(sum(count - 1 for is_kept, count, _ in counted if is_kept))
        rows = [row for is_kept, count, row in counted if is_kept for _ in range(count)]
        return Table(tuple(columns), rows), sum(count for _, count, _ in counted)

    async def _select(
        self,
        part: Part | None,
        columns: Sequence[str],
        pattern: str,
        projection: Sequence[str] = (),
        grouping: str = "",
    ) -> Table:
        # One row past the total, so that an answer cut here always overdraws it.
        modifiers = f"{grouping} LIMIT {self._settings.max_batch_rows + 1}"
        query = self._phrasing.select(projection or columns, pattern, modifiers)
        async with self._slots[part.endpoint if part else None]:
            body = await self._backend.select(query, timeout=inf, max_bytes=_MAX_ANSWER_BYTES)
        self._bytes += len(body)
        table = await computed(len(body) > _BYTES_FOR_A_THREAD, read_table, body, columns)
        self._spend(len(table.rows))
        self._observe("values_fetched")
        return table

    def _spend(self, rows: int) -> None:
        self._rows_left -= rows
        if self._rows_left < 0:
            raise BackendError(f"more than {self._settings.max_batch_rows} rows would be fetched")


def _renumbered(rows: list[Row], keys: list[Row]) -> list[Row]:
    """Put each row's key back in place of its number."""
    try:
        return [keys[number(row[0])] + row[1:] for row in rows]
    except IndexError:
        raise BackendError("an endpoint sent back other join values than it was given") from None
