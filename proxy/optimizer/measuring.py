"""Gets a query's layout from measurements, asking further only where the first plan needs it."""

import asyncio
from dataclasses import dataclass, replace

from proxy.optimizer import statistics
from proxy.optimizer.backend import Backend
from proxy.optimizer.capacity import capacity_probe
from proxy.optimizer.exploration import Exploration, explorations
from proxy.optimizer.fetching import computed
from proxy.optimizer.phrasing import Phrasing
from proxy.optimizer.probes import Figures, Probe, Prober
from proxy.optimizer.samples import branches
from proxy.optimizer.statistics import Survey
from proxy.planner import layout, precedence
from proxy.planner.layout import Choice
from proxy.planner.outline import Outline, Part
from proxy.planner.plan import Strategy
from proxy.planner.sizes import Joins
from proxy.settings.planning import PlanningSettings

# No endpoint is expected to cap its results lower, so smaller patterns save a round trip.
_LOWEST_CAP = 100
# In round trips. Measuring joins takes about one for each step.
_HEAVY_STEP = 5


@dataclass(frozen=True)
class Chooser:
    """Lays out one query. If that `is_long`, it is done in a thread."""

    outline: Outline
    settings: PlanningSettings
    forced: Strategy | None
    is_long: bool

    async def choose(self, survey: Survey, limit: int | None) -> Choice:
        return await computed(self.is_long, self._choose, survey, limit)

    def _choose(self, survey: Survey, limit: int | None) -> Choice:
        for site in self.outline.sites():
            precedence.constrain_by_data(site, survey.measures, survey.cut)
        return layout.by_measures(
            self.outline,
            self.settings,
            survey.measures,
            survey.missing,
            limit=limit,
            may_batch=self.settings.batch and survey.is_jena,
            forced=self.forced,
            joins=survey.joins,
        )


class Measuring:
    """One query's probes, which all end within `wait` seconds."""

    def __init__(self, chooser: Chooser, prober: Prober, backend: Backend, wait: float) -> None:
        self._chooser, self._prober, self._backend, self._wait = chooser, prober, backend, wait
        self._outline, self._settings = chooser.outline, chooser.settings
        self._phrasing = Phrasing(self._outline)
        self._deadline = asyncio.get_running_loop().time() + wait

    async def run(self, limit: int | None) -> tuple[Survey, Choice]:
        survey = await statistics.survey(
            self._outline, self._settings, self._prober, self._backend, self._wait
        )
        choice = await self._chooser.choose(survey, limit)
        if _order_matters(choice) and (measured := await self._with_joins(survey, choice, limit)):
            survey, choice = measured, await self._chooser.choose(measured, limit)
        while checked := await self._with_caps(survey, choice):
            survey, choice = checked, await self._chooser.choose(checked, limit)
        return survey, choice

    async def _ask(self, probes: list[Probe]) -> list[Figures]:
        wait = self._deadline - asyncio.get_running_loop().time()
        return await self._prober.ask(self._backend, probes, wait)

    async def _with_joins(self, survey: Survey, choice: Choice, limit: int | None) -> Survey | None:
        candidates = explorations(self._outline, choice.per_row, limit is not None)
        wanted = [each for each in candidates if not await self._calls_virtuoso(each)]
        answers = await self._ask(
            [each.probe(self._phrasing, self._settings, survey.measures) for each in wanted]
        )
        joins: Joins = {}
        for exploration, figures in zip(wanted, answers, strict=True):
            joins |= exploration.joins(figures)
        is_complete = survey.is_complete and all(answers)
        return replace(survey, joins=joins, is_complete=is_complete) if wanted else None

    async def _calls_virtuoso(self, exploration: Exploration) -> bool:
        """It may never answer a call as long as a sample's (see lengths.py)."""
        parts = [
            branch for part in exploration.before + exploration.run for branch in branches(part)
        ]
        probes = [capacity_probe(self._phrasing, part) for part in parts if part.endpoint]
        return any(figures and figures[1] for figures in await self._ask(probes))

    async def _with_caps(self, survey: Survey, choice: Choice) -> Survey | None:
        """Find the patterns that the new order would ask for whole, and that an endpoint cuts."""
        sizes = {
            part: measure.sent_rows + measure.is_sent_capped
            for part, measure in survey.measures.items()
            if measure.sent_rows > _LOWEST_CAP and _is_newly_whole(part, choice)
        }
        parts = [part for part in sizes if part not in survey.cut]
        answers = await self._ask([capacity_probe(self._phrasing, p, sizes[p]) for p in parts])
        pairs = zip(parts, answers, strict=True)
        cut = {part for part, figures in pairs if figures and figures[0] < sizes[part]}
        return replace(survey, cut=survey.cut | cut) if cut else None


def _order_matters(choice: Choice) -> bool:
    """Merged calls are few in any order, so there it matters only if they carry many rows."""
    ahead = choice.ahead
    return ahead is None or ahead.time > _HEAVY_STEP * len(ahead.costs)


def _is_newly_whole(part: Part, choice: Choice) -> bool:
    was_narrowed = part.endpoint and choice.written and choice.written.bound[part]
    layouts = filter(None, [choice.per_row, choice.ahead])
    return bool(was_narrowed) and any(not each.bound[part] for each in layouts)
