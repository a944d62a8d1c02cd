"""Gives the pages of one query the same plan, so that they see the rows in the same order.

A page with an OFFSET is planned from what the page before it was planned from, even if more
counts have come in since or its LIMIT is another.
"""

import hashlib
from dataclasses import replace
from typing import NamedTuple

from proxy.optimizer.backend import Backend
from proxy.optimizer.cache import Cache
from proxy.optimizer.statistics import Survey, countable_parts
from proxy.planner.outline import Outline
from proxy.planner.sizes import Measure
from proxy.settings.planning import PlanningSettings


class _Basis(NamedTuple):
    """A survey, detached from the parsed query that it was made for."""

    survey: Survey
    measures: list[Measure | None]
    limit: int | None


class Pages:
    def __init__(self, settings: PlanningSettings) -> None:
        self._bases: Cache[_Basis] = Cache(settings)

    def recall(self, outline: Outline, backend: Backend) -> tuple[Survey, int | None] | None:
        basis = self._bases.get(_key(outline, backend)) if outline.query.select.offset else None
        if basis is None:
            return None
        parts = [part for _, part in countable_parts(outline)]
        pairs = list(zip(parts, basis.measures, strict=True))
        measures = {part: measure for part, measure in pairs if measure}
        missing = {part for part, measure in pairs if not measure}
        return replace(basis.survey, measures=measures, missing=missing), basis.limit

    def remember(
        self, outline: Outline, backend: Backend, survey: Survey, limit: int | None
    ) -> None:
        if outline.query.select.slice:
            measures = [survey.measures.get(part) for _, part in countable_parts(outline)]
            basis = _Basis(replace(survey, measures={}, missing=set()), measures, limit)
            self._bases.put(_key(outline, backend), basis, weight=1 + len(measures) // 8)


def _key(outline: Outline, backend: Backend) -> tuple[str, bytes]:
    query = outline.query
    cut = query.select.slice
    assert cut is not None
    words = [token.text for token in query.tokens if not cut.start <= token.start < cut.end]
    return backend.identity, hashlib.sha256(ascii(words).encode()).digest()
