"""Decides which patterns are worth counting, and turns the probes' figures into measures."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace

from proxy.optimizer.backend import Backend
from proxy.optimizer.capacity import first_capacity_probe
from proxy.optimizer.exploration import Exploration
from proxy.optimizer.phrasing import JENA_VERSION, Phrasing
from proxy.optimizer.probes import Figures, Prober, counting
from proxy.planner.outline import Outline, Part, Site
from proxy.planner.plan import Counts
from proxy.planner.sizes import Joins, Measure
from proxy.settings.planning import PlanningSettings
from proxy.syntax import tree
from proxy.syntax.scope import Pin

MAX_PROBED_PATTERNS = 32
_HARMLESS_TO_PROBE = {Pin.SLICE, Pin.AGGREGATE, Pin.MINUS, Pin.SILENT}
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
        probes += [first_capacity_probe(phrasing, part) for part in mergeable]
    if asks_kind:
        probes.append(counting("backend", _BACKEND_ITSELF, JENA_VERSION, ["is_jena"]))
    figures = await prober.ask(backend, probes, wait)
    answers = iter(figures)
    found = {q.part: q.measure([next(answers) for _ in q.probes]) for q in questions}
    return Survey(
        {part: measure for part, measure in found.items() if measure},
        {part for part, measure in found.items() if not measure},
        is_jena=figures[-1] == (1,) if asks_kind else settings.backend_kind == "jena",
        is_complete=all(figures),
    )


async def with_joins(
    survey: Survey,
    wanted: list[Exploration],
    phrasing: Phrasing,
    settings: PlanningSettings,
    prober: Prober,
    backend: Backend,
    wait: float,
) -> Survey:
    probes = [each.probe(phrasing, settings, survey.measures) for each in wanted]
    answers = await prober.ask(backend, probes, wait)
    joins: Joins = {}
    for exploration, figures in zip(wanted, answers, strict=True):
        joins |= exploration.joins(figures)
    return replace(survey, joins=joins, is_complete=survey.is_complete and all(answers))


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
        self._variables = phrasing.variables_of(part, part.scope.possible & outline.linking)
        filters = phrasing.filters_over(site, part.scope.certain)
        variants = [(filters, self._variables)]
        if filters and part.endpoint:
            variants.append(([], []))
        self.probes = [
            counting(
                phrasing.fingerprint(site, part, applied, variables),
                part.endpoint or _BACKEND_ITSELF,
                phrasing.probe(site, part, applied, variables, self._cap),
                [phrasing.fresh("rows")]
                + [phrasing.fresh(f"distinct{index}") for index in range(len(variables))],
                [phrasing.fresh(f"sample{index}") for index in range(len(variables))],
            )
            for applied, variables in variants
        ]

    def measure(self, answers: list[Figures]) -> Measure | None:
        if not all(answers):
            return None
        rows, *rest = answers[0]
        distinct = dict(zip(self._variables, rest, strict=False))
        typed = zip(self._variables, rest[len(self._variables) :], strict=True)
        sent = answers[-1][0]
        return Measure(
            Counts(rows, distinct, capped=rows >= self._cap),
            sent,
            is_sent_capped=sent >= self._cap,
            typed=frozenset(variable for variable, is_typed in typed if is_typed),
        )
