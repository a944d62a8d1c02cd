"""Gives the pages of one query the same plan, so that they see the rows in the same order.

A page with an OFFSET is planned from what the page before it was planned from, even if more
counts have come in since or its LIMIT is another.
"""

import hashlib
from typing import NamedTuple

from proxy.optimizer.backend import Backend
from proxy.optimizer.cache import Cache
from proxy.optimizer.statistics import Survey
from proxy.planner.outline import Outline, Part
from proxy.planner.sizes import Measure
from proxy.settings.planning import PlanningSettings


class _Basis(NamedTuple):
    """A survey with numbers for parts, so that it holds on to no parsed query."""

    measures: dict[int, Measure]
    missing: set[int]
    joins: dict[frozenset[int], float]
    cut: set[int]
    is_jena: bool
    is_complete: bool
    limit: int | None


class Pages:
    def __init__(self, settings: PlanningSettings) -> None:
        self._bases: Cache[_Basis] = Cache(settings)

    def recall(self, outline: Outline, backend: Backend) -> tuple[Survey, int | None] | None:
        basis = self._bases.get(_key(outline, backend)) if outline.query.select.offset else None
        if basis is None:
            return None
        parts = _parts(outline)
        survey = Survey(
            {parts[number]: measure for number, measure in basis.measures.items()},
            {parts[number] for number in basis.missing},
            basis.is_jena,
            basis.is_complete,
            {frozenset(parts[n] for n in numbers): rows for numbers, rows in basis.joins.items()},
            {parts[number] for number in basis.cut},
        )
        return survey, basis.limit

    def remember(
        self, outline: Outline, backend: Backend, survey: Survey, limit: int | None
    ) -> None:
        if not outline.query.select.slice:
            return
        numbers = {part: number for number, part in enumerate(_parts(outline))}
        basis = _Basis(
            {numbers[part]: measure for part, measure in survey.measures.items()},
            {numbers[part] for part in survey.missing},
            {frozenset(numbers[p] for p in parts): rows for parts, rows in survey.joins.items()},
            {numbers[part] for part in survey.cut},
            survey.is_jena,
            survey.is_complete,
            limit,
        )
        weight = 1 + (len(numbers) + len(survey.joins)) // 8
        self._bases.put(_key(outline, backend), basis, weight=weight)


def _parts(outline: Outline) -> list[Part]:
    return [part for site in outline.sites() for part in site.parts]


def _key(outline: Outline, backend: Backend) -> tuple[str, bytes]:
    query = outline.query
    cut = query.select.slice
    assert cut is not None
    words = [token.text for token in query.tokens if not cut.start <= token.start < cut.end]
    return backend.identity, hashlib.sha256(ascii(words).encode()).digest()
