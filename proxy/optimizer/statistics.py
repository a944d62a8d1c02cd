"""Decides which patterns are worth counting, and turns the probes' figures into measures."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import partial

from proxy.optimizer.backend import Backend
from proxy.optimizer.capacity import capacity_probe
from proxy.optimizer.phrasing import JENA_VERSION, Phrasing
from proxy.optimizer.probes import Figures, Probe, Prober, Select, counts, numbers, one_row
from proxy.optimizer.spellings import spelling_of
from proxy.optimizer.tables import Row
from proxy.planner.outline import Outline, Part, Site
from proxy.planner.plan import Counts
from proxy.planner.sizes import UNTYPED, UNUSUAL, Joins, Measure
from proxy.settings.planning import PlanningSettings
from proxy.syntax import tree
from proxy.syntax.scope import Pin

MAX_PROBED_PATTERNS = 32
_HARMLESS_TO_PROBE = {Pin.SLICE, Pin.AGGREGATE, Pin.DISTINCT, Pin.MINUS, Pin.SILENT}
_BACKEND_ITSELF = ""


@dataclass(frozen=True)
class Survey:
    """What the probes found. `missing` holds the parts whose probes gave nothing."""

    measures: dict[Part, Measure]
    missing: set[Part]
    is_jena: bool = False
    # Whether every probe was answered, so that asking again soon would change nothing.
    is_complete: bool = True
    joins: Joins = field(default_factory=dict)
    # The parts that have more rows than their endpoint sends in one answer.
    cut: set[Part] = field(default_factory=set)


def may_reorder(outline: Outline) -> bool:
    runs = (run for site in outline.sites() for run in site.runs)
    return any(len(run) > 1 and any(part.scope.has_service for part in run) for run in runs)


def mergeable_parts(outline: Outline) -> list[Part]:
    return [
        part
        for site in outline.sites()
        if site.is_fetchable and (site.is_fed or len(site.parts) > 1)
        for part in site.parts
        if part.is_mergeable
    ]


def countable_parts(outline: Outline) -> Iterator[tuple[Site, Part]]:
    for site in outline.sites():
        bound = set(site.entry.possible)
        for part in site.as_run:
            # A pattern that cannot do without its inputs may be endless when asked alone.
            stands_alone = part.is_joinable or bound.isdisjoint(part.scope.mentioned)
            is_pattern = isinstance(part.element, tree.Triples | tree.Union | tree.Graph)
            is_local = is_pattern and not part.scope.has_service and part.values is None
            is_remote = not (part.endpoint or "?").startswith("?")
            if (is_local or is_remote) and stands_alone and part.scope.pins <= _HARMLESS_TO_PROBE:
                yield site, part
            bound |= part.scope.possible


def unsurveyed(outline: Outline) -> Survey:
    return Survey({}, {part for _, part in countable_parts(outline)})


async def survey(
    outline: Outline, settings: PlanningSettings, prober: Prober, backend: Backend, wait: float
) -> Survey:
    """Count every pattern, all at once, and learn what merging calls needs to know."""
    targets = list(countable_parts(outline))
    if len(targets) > MAX_PROBED_PATTERNS:
        return unsurveyed(outline)
    phrasing = Phrasing(outline)
    questions = [_Question(outline, phrasing, settings, site, part) for site, part in targets]
    probes = [probe for question in questions for probe in question.probes]
    mergeable = mergeable_parts(outline) if settings.batch else []
    asks_kind = bool(mergeable) and settings.backend_kind == "auto"
    if settings.backend_kind != "other":
        probes += [capacity_probe(phrasing, part) for part in mergeable]
    if asks_kind:
        probes.append(
            Probe("backend", lambda ask: counts(ask, _BACKEND_ITSELF, JENA_VERSION, ["is_jena"]))
        )
    figures = await prober.ask(backend, probes, wait)
    answers = iter(figures)
    found = {q.part: q.measure([next(answers) for _ in q.probes]) for q in questions}
    return Survey(
        {part: measure for part, measure in found.items() if measure},
        {part for part, measure in found.items() if not measure},
        is_jena=figures[-1] == (1,) if asks_kind else settings.backend_kind == "jena",
        is_complete=all(figures),
    )


class _Question:
    """One pattern's probes: with the group's filters, and without them if a SERVICE has any."""

    def __init__(
        self,
        outline: Outline,
        phrasing: Phrasing,
        settings: PlanningSettings,
        site: Site,
        part: Part,
    ) -> None:
        self.part, self._cap = part, settings.probe_rows
        self._phrasing, self._site = phrasing, site
        self._variables = phrasing.variables_of(part, part.scope.possible & outline.linking)
        filters = phrasing.filters_over(site, part.scope.certain)
        variants = [(filters, self._variables)]
        if filters and part.endpoint:
            variants.append(([], []))
        self.probes = [
            Probe(
                phrasing.fingerprint(site, part, applied, variables),
                partial(self._figures, applied, variables),
            )
            for applied, variables in variants
        ]

    async def _figures(
        self, filters: list[tree.Filter], variables: list[str], select: Select
    ) -> Figures:
        """The rows, then each variable's distinct values, then each one's spelling."""
        phrasing, endpoint = self._phrasing, self.part.endpoint or _BACKEND_ITSELF

        async def ask(figures: list[str]) -> Row:
            query, columns = phrasing.probe(
                self._site, self.part, filters, variables, figures, self._cap
            )
            return await one_row(select, endpoint, query, columns)

        counted = ["COUNT(*)", *(f"COUNT(DISTINCT ?{name})" for name in variables)]
        cells = await ask([*counted, *(f"SAMPLE(?{name})" for name in variables)])
        spellings = []
        for name, sample in zip(variables, cells[len(counted) :], strict=True):
            spelling, test = spelling_of(sample, name)
            if test and numbers(await ask([f"SUM(IF({test}, 1, 0))"])) != numbers(cells[:1]):
                spelling = UNUSUAL
            spellings.append(spelling)
        return (*numbers(cells[: len(counted)]), *spellings)

    def measure(self, answers: list[Figures]) -> Measure | None:
        if not all(answers):
            return None
        rows, *rest = answers[0]
        distinct = dict(zip(self._variables, rest, strict=False))
        spellings = zip(self._variables, rest[len(self._variables) :], strict=True)
        sent = answers[-1][0]
        return Measure(
            Counts(rows, distinct, capped=rows >= self._cap),
            sent,
            is_sent_capped=sent >= self._cap,
            typed={name: spelling for name, spelling in spellings if spelling != UNTYPED},
        )
