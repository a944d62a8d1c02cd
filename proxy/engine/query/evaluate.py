"""Evaluate graph patterns, each group from its first element to its last."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from itertools import chain, islice

from proxy.engine.query import algebra as a
from proxy.engine.query.expressions import Constants, Expressions
from proxy.engine.query.federation import FAILED, Federation
from proxy.engine.query.joins import MAX_BLOCK, Table, paired
from proxy.engine.query.loans import hidden, loans, with_loans, without_loans
from proxy.engine.query.matching import match_block
from proxy.engine.query.modifiers import extended, modified
from proxy.engine.query.scope import borrowed, certain, filter_places, inputs, mentioned
from proxy.web.store import Dataset, Graph
from proxy.web.terms import Row, Term

# Each row may cost a document, and a LIMIT may need few of them.
_FIRST_BLOCK_OF_DOCUMENTS = 16


@dataclass(frozen=True)
class Evaluator:
    dataset: Dataset
    graph: Graph
    federation: Federation
    constants: Constants
    outer: Row = field(default_factory=dict)
    """The row that EXISTS is testing, or what a SERVICE borrows. All of the pattern sees it."""

    def solve(self, pattern: a.Pattern, seeds: list[Row]) -> Iterable[Row]:
        """The join of the seeds with the pattern. They bind only `inputs(pattern)` and loans."""
        match pattern:
            case a.Triples(patterns):
                return match_block(self.graph, patterns, seeds)
            case a.Values(_, rows):
                table = Table(rows)
                return (seed | row for seed in seeds for row in table.matching(seed))
            case a.Group():
                return self._group(pattern, seeds)
            case a.Union(branches):
                return (row for branch in branches for row in self.solve(branch, seeds))
            case a.InGraph():
                return self._in_graph(pattern, seeds)
            case a.Service():
                return self.federation.solve(pattern, seeds, self._in_document)
            case a.Select():
                return self._select(pattern, seeds)

    @cached_property
    def _expressions(self) -> Expressions:
        return Expressions(self.constants, self._exists)

    def _exists(self, pattern: a.Group, row: Row) -> bool:
        return any(True for _ in replace(self, outer=row).solve(pattern, [{}]))

    def _group(self, group: a.Group, seeds: list[Row]) -> Iterable[Row]:
        rows: Iterable[Row] = seeds
        if self.outer:
            known = {name: term for name, term in self.outer.items() if name in mentioned(group)}
            rows = [seed | known for seed in Table(seeds).matching(known)]
        for element, conditions in zip([None, *group.elements], filter_places(group), strict=True):
            if element is not None:
                rows = self._apply(element, rows)
            if conditions:
                rows = filter(partial(self._expressions.hold, conditions), rows)
        return rows

    def _apply(self, element: a.Element, rows: Iterable[Row]) -> Iterable[Row]:
        match element:
            case a.Triples(patterns):
                return match_block(self.graph, patterns, rows)
            case a.Bind():
                return (extended(row, [element], self._expressions) for row in rows)
            case a.Optional():
                return self._optional(element, rows)
            case a.Minus(pattern):
                return self._minus(pattern, rows)
            case a.Union(branches):
                return self._union(branches, rows)
        return self._join(rows, element)

    def _join(self, rows: Iterable[Row], pattern: a.Pattern) -> Iterator[Row]:
        remaining = iter(rows)
        first = list(islice(remaining, 2))
        if first == [{}]:
            # Nothing to join with, so the solutions can stream and a LIMIT can stop them.
            yield from self.solve(pattern, first)
            return
        for row, matches in self._paired(chain(first, remaining), pattern):
            for match in matches:
                yield row | match

    def _paired(
        self, rows: Iterable[Row], pattern: a.Pattern, lend: bool = True
    ) -> Iterator[tuple[Row, list[Row]]]:
        first_block = _FIRST_BLOCK_OF_DOCUMENTS if _follows_links(pattern) else MAX_BLOCK
        solve = partial(self.solve, pattern)
        if lend and (names := borrowed(pattern)):
            rows = (with_loans(row, names) for row in rows)
            return paired(rows, inputs(pattern) | hidden(names), solve, first_block)
        return paired(rows, inputs(pattern), solve, first_block)

    def _union(self, branches: list[a.Group], rows: Iterable[Row]) -> Iterator[Row]:
        # Branch by branch, since each may take other variables from the rows.
        kept = list(rows)
        for branch in branches:
            yield from self._join(kept, branch)

    def _optional(self, optional: a.Optional, rows: Iterable[Row]) -> Iterator[Row]:
        for row, matches in self._paired(rows, optional.pattern):
            joined = (row | match for match in matches)
            yield from [x for x in joined if self._expressions.hold(optional.conditions, x)] or [
                row
            ]

    def _minus(self, pattern: a.Group, rows: Iterable[Row]) -> Iterator[Row]:
        for row, matches in self._paired(rows, pattern, lend=False):
            own = without_loans(row).keys() - self.outer.keys()
            if all(own.isdisjoint(certain(pattern) if FAILED in x else x) for x in matches):
                yield row

    def _in_graph(self, element: a.InGraph, seeds: list[Row]) -> Iterator[Row]:
        table = Table(seeds)
        for name, graph in self.dataset.named.items():
            if isinstance(element.name, a.Var):
                chosen: Row = {element.name: name}
                rows = [seed | chosen for seed in table.matching(chosen)]
            else:
                rows = seeds if name == element.name else []
            yield from replace(self, graph=graph)._join(rows, element.pattern)

    def _in_document(self, data: Dataset, pattern: a.Group, rows: list[Row]) -> Iterable[Row]:
        by_loans: dict[frozenset[tuple[str, Term]], list[Row]] = defaultdict(list)
        for row in rows:
            by_loans[frozenset(loans(row).items())].append(row)
        for lent, alike in by_loans.items():
            inside = replace(self, dataset=data, graph=data.default, outer=self.outer | dict(lent))
            for row in inside._join(alike, pattern):
                yield {name: term for name, term in row.items() if (name, term) not in lent}

    def _select(self, select: a.Select, seeds: list[Row]) -> Iterator[Row]:
        inner = replace(self, outer={}) if self.outer else self
        rows = seeds
        if select.values is not None and select.keys is None:
            # The final VALUES is joined later, but what it fixes can narrow the search now.
            names = sorted(inputs(select.values) & inputs(select.where))
            fixed = dict.fromkeys(tuple((n, row[n]) for n in names) for row in select.values.rows)
            table = Table(dict(key) for key in fixed)
            rows = [seed | match for seed in seeds for match in table.matching(seed)]
        return modified(select, inner.solve(select.where, rows), inner._expressions)


def _follows_links(element: a.Element) -> bool:
    if isinstance(element, a.Group):
        return any(map(_follows_links, element.elements))
    return isinstance(element, a.Service) and isinstance(element.source, a.Var)
