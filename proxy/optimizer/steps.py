"""Picks how one step is fetched, from the join values actually seen rather than from estimates."""

import asyncio

from proxy.optimizer.fetching import CutShort, Fetched, Fetcher
from proxy.optimizer.known import Known
from proxy.optimizer.phrasing import Phrasing
from proxy.optimizer.tables import Table, is_typed
from proxy.planner.costs import Cost, Tariff
from proxy.planner.layout import Layout
from proxy.planner.outline import Outline, Part, Site
from proxy.planner.plan import Strategy
from proxy.planner.sizes import Estimator, Measures, Size, join
from proxy.syntax import tree

# Join values and rows that cost less than waiting a round trip for a chance to have fewer.
_SMALL_CALL = 300


class Steps:
    def __init__(
        self,
        outline: Outline,
        measures: Measures,
        tariff: Tariff,
        phrasing: Phrasing,
        fetcher: Fetcher,
    ) -> None:
        self.outline, self.settings = outline, tariff.settings
        self.phrasing, self.fetcher = phrasing, fetcher
        self._estimator, self._tariff = Estimator(outline, measures), tariff
        # Calls per row would have been at least so many.
        self.keys_seen = 0
        self._started: dict[Part, asyncio.Task[Fetched | None]] = {}

    def start_whole_fetches(self, layout: Layout) -> list[asyncio.Task[Fetched | None]]:
        """The steps planned as "once" need no join values, so they all start now."""
        for site in self.outline.sites():
            for part in site.parts:
                is_merged = site.is_fetchable and part.is_mergeable
                if is_merged and layout.costs[part].strategy == "once":
                    self._started[part] = asyncio.create_task(self._whole_if_uncut(site, part))
        return list(self._started.values())

    def is_started(self, part: Part) -> bool:
        return part in self._started

    def filters_of(self, site: Site, part: Part) -> list[tree.Filter]:
        if part is site.trailing:
            return []
        return self.phrasing.filters_over(site, part.scope.certain)

    def is_small(self, part: Part, known: Known, shared: set[str]) -> bool:
        keys = known.keys(shared, _SMALL_CALL)
        return keys is not None and len(keys.rows) + self._matches(part, keys) <= _SMALL_CALL

    def is_cheaper_per_row(self, part: Part, known: Known, shared: set[str]) -> bool:
        """For the last step, whose rows need not pass through the proxy at all."""
        if not part.is_mergeable or not part.is_fed or self.is_started(part) or self._tariff.forced:
            return False
        keys = known.keys(shared, self.settings.batch_size)
        if keys is None:
            return False
        rows = self._matches(part, keys) * known.rows / len(keys.rows)
        return self._tariff.per_row(known.rows, rows).time <= self._merged(part, keys).time

    async def fetch(
        self, site: Site, part: Part, text: str, keys: Table, is_all_tables: bool
    ) -> tuple[Fetched | None, Strategy]:
        """A part's rows for these join values, or None if it is better left to the backend."""
        filters = self.filters_of(site, part)
        self.keys_seen += len(keys.rows)
        # Whatever cap cuts this call also cuts it in the query as written.
        is_written_call = not site.is_fed and part is site.as_run[0] and not keys.columns
        if not part.is_mergeable or is_written_call:
            makes_calls = part.scope.has_service and not is_all_tables
            if makes_calls and len(keys.rows) > self.settings.batch_size:
                return None, "per-row"
            if part not in self._started:
                return await self.fetcher.in_place(part, text, keys, filters), "per-row"
        whole = None
        if part in self._started:
            whole = await self._started[part]
        elif not keys.columns or self._merged(part, keys).strategy == "once":
            whole = await self._whole_if_uncut(site, part)
        if whole and not await self._may_match_otherwise(part, whole.table, keys):
            return whole, "once"
        if not keys.columns:
            raise CutShort("an endpoint caps its results")
        # The steps before have applied the filters on join values.
        filters = [
            each for each in filters if set(keys.columns).isdisjoint(each.condition.variables)
        ]
        rows_per_key = self._matches(part, keys) / len(keys.rows)
        return await self.fetcher.batched(part, keys, filters, rows_per_key), "batched"

    async def _may_match_otherwise(self, part: Part, table: Table, keys: Table) -> bool:
        """Whether the endpoint might match literals in another way than a join by term."""
        for name in keys.columns:
            if any(map(is_typed, keys.column(name))) and any(map(is_typed, table.column(name))):
                return True
        # Virtuoso keeps "a" and "a"^^xsd:string apart, which Jena reads as one.
        has_text = any(cell[0] == '"' for row in keys.rows for cell in row)
        return has_text and await self.fetcher.capacity.is_virtuoso(part)

    async def _whole_if_uncut(self, site: Site, part: Part) -> Fetched | None:
        try:
            return await self.fetcher.whole(part, self.filters_of(site, part))
        except CutShort:
            return None

    def _merged(self, part: Part, keys: Table) -> Cost:
        measure = self._estimator.measures.get(part)
        rows = self._matches(part, keys)
        return self._tariff.merged(measure, set(keys.columns), len(keys.rows), rows, waits=True)

    def _matches(self, part: Part, keys: Table) -> float:
        """How many rows the endpoint is expected to send for these join values."""
        seen = Size(len(keys.rows), {name: len(keys.column(name)) for name in keys.columns})
        measure = self._estimator.measures.get(part)
        if measure is None:
            return self._estimator.after(part, seen).rows
        alone = self._estimator.alone(part)
        return join(seen, alone).rows * measure.sent / max(alone.rows, 1)
