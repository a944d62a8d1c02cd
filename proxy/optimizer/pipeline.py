"""One query's way through the optimizer, and the cache of plans."""

import asyncio
from dataclasses import dataclass, replace
from math import inf

from proxy.optimizer import statistics
from proxy.optimizer.ahead import Lookahead
from proxy.optimizer.backend import Backend, BackendError
from proxy.optimizer.cache import FAILURE_LIFETIME, Cache
from proxy.optimizer.capacity import Capacity
from proxy.optimizer.events import Observer
from proxy.optimizer.fetching import CutShort, Fetcher, computed
from proxy.optimizer.measuring import Chooser, Measuring
from proxy.optimizer.pages import Pages
from proxy.optimizer.phrasing import Phrasing
from proxy.optimizer.probes import Prober
from proxy.optimizer.steps import Steps
from proxy.planner import layout
from proxy.planner.costs import Tariff
from proxy.planner.layout import Choice
from proxy.planner.offline import plan_offline
from proxy.planner.outline import Outline
from proxy.planner.plan import Plan, Strategy
from proxy.planner.reading import read
from proxy.planner.report import as_written, preview, report
from proxy.settings.planning import PlanningSettings
from proxy.settings.sources import convert

# Up to these sizes, planning takes a few milliseconds and is not worth a thread.
_QUICK_LENGTH, _QUICK_RUN = 4000, 5
# Characters of a query per cache entry: a finished plan is far smaller than a parsed query.
_PLAN_CHARACTERS, _OUTLINE_CHARACTERS = 2048, 256
_INCOMPLETE_LIFETIME = 2.0
_ROUND_TRIP_SECONDS = 0.02


@dataclass(frozen=True)
class _Draft:
    """A plan that needs rows fetched each time it runs."""

    outline: Outline
    choice: Choice


class Optimizer:
    """`forced` is for tests: the strategy to use wherever it is allowed."""

    def __init__(
        self,
        settings: PlanningSettings,
        observe: Observer | None = None,
        forced: Strategy | None = None,
    ) -> None:
        self._settings, self._forced = settings, forced
        self._observe = observe or (lambda _: None)
        self._prober = Prober(settings, self._observe)
        self._plans: Cache[Plan | _Draft] = Cache(settings)
        self._pages = Pages(settings)

    async def prepare(
        self, query: str, backend: Backend | None, *, budget: float | None = None
    ) -> Plan:
        """The plan to run now, within `budget` seconds. Without a backend nothing is measured."""
        if "service" not in query.lower():
            return as_written(query, "unchanged", "the query has no SERVICE", self._settings)
        backend = backend if self._settings.statistics else None
        key = (query, backend.identity if backend else None)
        planned = self._plans.get(key)
        self._observe("plan_cache_miss" if planned is None else "plan_cache_hit")
        if isinstance(planned, Plan):
            return planned
        deadline = None if budget is None else asyncio.get_running_loop().time() + budget
        if planned is None:
            planned, lifetime = await self._plan(query, backend, budget)
            characters = _PLAN_CHARACTERS if isinstance(planned, Plan) else _OUTLINE_CHARACTERS
            self._plans.put(key, planned, lifetime, 1 + len(query) // characters)
        if isinstance(planned, Plan):
            return planned
        assert backend is not None
        weight = 1 + len(query) // _PLAN_CHARACTERS
        try:
            async with asyncio.timeout_at(deadline) as clients_time:
                plan, was_wasteful = await self._fetch_ahead(planned, backend)
        except (BackendError, TimeoutError) as error:
            self._observe("values_failed")
            plan = self._fallback(planned, error)
            if not clients_time.expired():  # Another client may have more time than this one.
                is_passing = isinstance(error, BackendError)
                self._plans.put(key, plan, FAILURE_LIFETIME if is_passing else None, weight)
            return plan
        if was_wasteful:
            self._plans.put(key, self._per_row(planned, "that was slower"), weight=weight)
        return plan

    async def explain(
        self, query: str, backend: Backend | None, *, method: str | None = None
    ) -> Plan:
        """Like prepare, but runs only probes. `method` asks for that formula alone."""
        settings = self._settings
        if method is not None:
            settings = replace(settings, method=convert("method", method, "method"))
            return await asyncio.to_thread(plan_offline, query, settings)
        planned, _ = await self._plan(query, backend, None)
        if isinstance(planned, Plan):
            return planned
        return await asyncio.to_thread(preview, planned.outline, settings, planned.choice)

    async def close(self) -> None:
        """Stop probes still running."""
        await self._prober.close()

    async def _plan(
        self, query: str, backend: Backend | None, budget: float | None
    ) -> tuple[Plan | _Draft, float | None]:
        """A plan, and how long it may be kept if less than usual."""
        settings = self._settings
        outline = await computed(len(query) > _QUICK_LENGTH, read, query, settings)
        if isinstance(outline, Plan):
            return outline, None
        longest = max((len(run) for site in outline.sites() for run in site.runs), default=0)
        is_long = len(query) > _QUICK_LENGTH or longest > _QUICK_RUN
        if not settings.statistics:
            return await computed(is_long, self._by_heuristic, outline), None
        survey, limit = statistics.unsurveyed(outline), layout.rows_wanted(outline)
        may_batch = settings.batch and settings.backend_kind != "other"
        has_choice = statistics.may_reorder(outline) or (
            may_batch and statistics.mergeable_parts(outline)
        )
        chooser = Chooser(outline, settings, self._forced, is_long)
        if backend is None or not has_choice:
            choice = await chooser.choose(survey, limit)
        else:
            if earlier_page := self._pages.recall(outline, backend):
                survey, limit = earlier_page
                choice = await chooser.choose(survey, limit)
            else:
                wait = min(settings.probe_timeout, inf if budget is None else budget / 2)
                survey, choice = await Measuring(chooser, self._prober, backend, wait).run(limit)
            self._pages.remember(outline, backend, survey, limit)
        is_lasting = survey.is_complete and outline.query.select.slice is None
        lifetime = None if is_lasting else _INCOMPLETE_LIFETIME
        if choice.ahead:
            return _Draft(outline, choice), lifetime
        return await computed(is_long, report, outline, settings, choice, choice.per_row), lifetime

    def _by_heuristic(self, outline: Outline) -> Plan:
        choice = layout.by_heuristic(outline, self._settings)
        return report(outline, self._settings, choice, choice.per_row)

    async def _fetch_ahead(self, draft: _Draft, backend: Backend) -> tuple[Plan, bool]:
        """The plan, and whether calls per row would have been quicker."""
        outline, choice, settings = draft.outline, draft.choice, self._settings
        assert choice.ahead is not None
        phrasing = Phrasing(outline)
        calls = choice.per_row.calls
        # It is worth waiting to learn a cap for as long as the calls per row would take.
        wait = max(settings.probe_timeout, min(calls * _ROUND_TRIP_SECONDS, settings.batch_timeout))
        capacity = Capacity(phrasing, self._prober, backend, wait)
        fetcher = Fetcher(phrasing, settings, backend, capacity, self._observe)
        steps = Steps(outline, choice.measures, Tariff(settings, self._forced), phrasing, fetcher)
        # An order chosen for merged calls may be a bad one for calls per row.
        lookahead = Lookahead(steps, choice.ahead, choice.ahead.orders == choice.per_row.orders)
        await lookahead.run()
        is_long = len(outline.query.text) > _QUICK_LENGTH
        arguments = (outline, settings, choice, lookahead.layout, lookahead.replacements)
        plan = await computed(is_long, report, *arguments)
        return plan, fetcher.was_wasteful(max(calls, steps.keys_seen))

    def _fallback(self, draft: _Draft, error: Exception) -> Plan:
        cause = str(error) or "time ran out"
        if isinstance(error, CutShort):
            # The new order would make the same cut call, which the written one may not.
            return as_written(draft.outline.query.text, "unchanged", cause, self._settings)
        return self._per_row(draft, cause)

    def _per_row(self, draft: _Draft, cause: str) -> Plan:
        note = f"calls were not merged: {cause}"
        return report(draft.outline, self._settings, draft.choice, draft.choice.per_row, note=note)
