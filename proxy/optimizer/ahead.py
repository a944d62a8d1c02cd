"""Fetches a query's steps ahead, so that the backend need not call an endpoint once per row.

Each step is asked only for the join values that the steps before it produced, and is then
replaced by its rows. Leaving a part as it is written is always right, so whatever cannot be
fetched or written down is left.
"""

import asyncio
from collections.abc import Coroutine
from dataclasses import dataclass, field, replace
from typing import Any

from proxy.optimizer import inlining
from proxy.optimizer.backend import BackendError
from proxy.optimizer.fetching import Fetched, computed
from proxy.optimizer.known import Known
from proxy.optimizer.steps import Steps
from proxy.optimizer.tables import Table, is_blank, is_writable
from proxy.planner import blanks
from proxy.planner.costs import Cost
from proxy.planner.layout import Layout
from proxy.planner.outline import Part, Site
from proxy.planner.rewrite import rewrite_part
from proxy.syntax import tree
from proxy.syntax.scope import Pin

_ROWS_FOR_A_THREAD = 3000
_ROWS_WORTH_FILTERING = 100


@dataclass
class _Progress:
    """How far one group has got."""

    site: Site
    known: Known
    bound: set[str]
    # Whether rows that only a wildcard blank node made may be dropped here.
    is_monotone: bool
    # Whether `known` counts the rows so far exactly.
    is_exact: bool
    fetched: dict[Part, Fetched] = field(default_factory=dict)
    running: dict[Part, asyncio.Task[Fetched | None]] = field(default_factory=dict)
    applied_filters: set[tree.Filter] = field(default_factory=set)


class Lookahead:
    """One run. Afterwards `replacements` holds the new texts, and `layout` what was really done."""

    def __init__(self, steps: Steps, layout: Layout, may_stop_early: bool) -> None:
        self._steps, self._planned, self._may_stop_early = steps, layout, may_stop_early
        self._outline, self._max_rows = steps.outline, steps.settings.max_batch_rows
        self._tasks: list[asyncio.Task[Any]] = []
        self.replacements: dict[Part, str] = {}
        self._still_calling: set[Part] = set()  # Replaced by merged calls, and not by rows.
        self.layout = replace(layout, costs=dict(layout.costs))

    async def run(self) -> None:
        """Raises BackendError if the plan cannot be carried out."""
        try:
            self._tasks += self._steps.start_whole_fetches(self._planned)
            for site in self._outline.roots:
                await self._site(_Progress(site, Known(), set(), True, is_exact=True), False)
        finally:
            for task in self._tasks:
                task.cancel()
            await asyncio.gather(*self._tasks, return_exceptions=True)
        for part, cost in self._planned.costs.items():
            if cost.strategy and part.is_fed and part not in self.replacements:
                self.layout.costs[part] = self.layout.costs[part]._replace(strategy="per-row")

    async def _site(self, at: _Progress, needs_all: bool) -> None:
        site = at.site
        order = [*filter(None, [site.trailing]), *self._planned.orders[site]]
        while order and not needs_all and not self._planned.merges(order[-1]):
            order.pop()
        for part in order if site.is_fetchable else ():
            shared = set() if part.values else part.scope.mentioned & at.bound
            if not self._can_start_now(at, part, shared):
                await self._settle(at)
                await self._apply_filters(at)
            if at.known.is_empty:
                break
            is_last = part is order[-1] and not needs_all
            is_counted = at.is_exact and not at.running
            if is_last and is_counted and self._steps.is_cheaper_per_row(part, at.known, shared):
                self.layout.costs[part] = Cost(0, at.known.rows, "per-row")
                break
            at.running[part] = self._start(self._part(replace(at), part, shared, is_last))
            at.bound = at.bound | part.scope.possible
        await self._settle(at)
        for part, fetched in at.fetched.items():
            is_long = len(fetched.table.rows) > _ROWS_FOR_A_THREAD
            await computed(is_long, self._inline, at.known, part, fetched)
        if site.trailing and len(site.group.elements) > 1:
            self._restore_first(site)

    def _start(self, work: Coroutine[Any, Any, Any]) -> asyncio.Task[Any]:
        self._tasks.append(asyncio.create_task(work))
        return self._tasks[-1]

    def _can_start_now(self, at: _Progress, part: Part, shared: set[str]) -> bool:
        """Whether to go on without the steps under way, which might narrow the join values."""
        if not shared <= at.known.variables:
            return False
        narrowing = [p for p in at.running if not isinstance(p.element, tree.Optional | tree.Minus)]
        if not narrowing:
            return True
        is_slow = all(p.scope.has_service and not self._steps.is_started(p) for p in narrowing)
        return not shared or (is_slow and self._steps.is_small(part, at.known, shared))

    async def _settle(self, at: _Progress) -> None:
        for part, task in at.running.items():
            if (fetched := await task) is None:
                at.is_exact = False
                continue
            fetched = at.fetched[part] = self._without_wildcards(at, fetched)
            is_long = len(fetched.table.rows) > _ROWS_FOR_A_THREAD
            arguments = (fetched.table, self._outline.linking, self._max_rows)
            at.known = await computed(is_long, at.known.joined, *arguments)
            at.applied_filters.update(self._steps.filters_of(at.site, part))
        at.running = {}

    def _without_wildcards(self, at: _Progress, fetched: Fetched) -> Fetched:
        site, table = at.site, fetched.table
        hopeless = blanks.never_joined_as_blank(site)
        if not at.is_monotone:
            hopeless = set(blanks.filters_needed(site, self._planned.orders[site]))
        rows = table.rows
        for index, name in enumerate(table.columns):
            if name in hopeless:
                rows = [row for row in rows if not is_blank(row[index])]
        return replace(fetched, table=Table(table.columns, rows))

    async def _apply_filters(self, at: _Progress) -> None:
        """Narrow the join values by the filters that span several parts."""
        for each in self._steps.phrasing.filters_over(at.site, at.known.variables & _certain(at)):
            if each not in at.applied_filters and at.known.rows > _ROWS_WORTH_FILTERING:
                at.applied_filters.add(each)
                keys = at.known.keys(set(each.condition.variables), self._max_rows // 10)
                if keys and is_writable(keys.rows):
                    passing = await self._steps.fetcher.passing(keys, [each])
                    at.known = at.known.joined(passing, self._outline.linking, self._max_rows)

    async def _part(
        self, at: _Progress, part: Part, shared: set[str], is_last: bool
    ) -> Fetched | None:
        keys = at.known.keys(shared, self._max_rows)
        if keys and not is_writable(keys.rows):
            keys = None
        is_wanted = keys is not None and part.is_fetchable and not (is_last and part.sites)
        if part.sites:
            await self._inside(at, part, is_wanted)
        if keys is None or not is_wanted:
            if part.is_mergeable and self._planned.merges(part) and not self._may_stop_early:
                raise BackendError("the join values are too many, or cannot be sent")
            return None
        text = rewrite_part(self._outline, self._planned.orders, self.replacements, part)
        fetched, strategy = await self._steps.fetch(
            at.site, part, text, keys, part in self.replacements
        )
        if fetched and part in self._planned.costs and self._planned.costs[part].strategy:
            self.layout.costs[part] = Cost(0, fetched.call_count, strategy)
        return fetched

    async def _inside(self, at: _Progress, part: Part, needs_all: bool) -> None:
        element, visible = part.element, part.scope.mentioned
        if isinstance(element, tree.Minus):
            visible = set()
        known = at.known.onto(visible) if visible else Known()
        is_monotone = at.is_monotone and not isinstance(element, tree.Optional | tree.Minus)
        inner = [_Progress(s, known, at.bound & visible, is_monotone, False) for s in part.sites]
        for task in [self._start(self._site(progress, needs_all)) for progress in inner]:
            await task
        text = inlining.joined_by_hash(self._outline, self._planned.orders, self.replacements, part)
        if text and at.bound:
            self.replacements[part] = text
            if any(not self._still_calling.isdisjoint(site.parts) for site in part.sites):
                self._still_calling.add(part)
        elif at.bound & visible and not _is_lone_optional(part):
            for site in part.sites:
                self._restore_first(site)

    def _restore_first(self, site: Site) -> None:
        """Jena passes outer rows even into a slice that stands first, and fails on its VALUES."""
        for first in self._still_calling.intersection(self._planned.orders[site][:1]):
            if not isinstance(first.element, tree.Optional):
                self._still_calling.remove(first)
                del self.replacements[first]
                for inner in first.sites:
                    self._restore_first(inner)

    def _inline(self, known: Known, part: Part, fetched: Fetched) -> None:
        if part.values or isinstance(part.element, tree.Bind):
            return
        fetched = replace(fetched, table=known.matching(fetched.table))
        text = inlining.as_values(self._outline, self._steps.phrasing.shorthand, fetched.table)
        if text:
            self._still_calling.discard(part)
        elif text := inlining.as_calls(self._outline, fetched):
            self._still_calling.add(part)
        if text:
            self.replacements[part] = text
        elif Pin.SLICE in part.scope.pins:
            raise BackendError("a pattern with a LIMIT might give other rows a second time")


def _is_lone_optional(part: Part) -> bool:
    """A slice that is all of an OPTIONAL gets no rows."""
    return isinstance(part.element, tree.Optional) and len(part.sites[0].parts) == 1


def _certain(at: _Progress) -> set[str]:
    """The variables that the group's own filters are sure to see."""
    return set().union(*(part.scope.certain for part in at.fetched if part is not at.site.trailing))
