"""What follows the WHERE clause: grouping, computed columns, order, projection and slice."""

import sys
from collections.abc import Hashable, Iterable, Iterator
from decimal import Decimal
from functools import partial
from itertools import islice

from proxy.engine.query import numbers
from proxy.engine.query.algebra import Aggregate, Bind, Expression, Select
from proxy.engine.query.expressions import Expressions
from proxy.engine.query.joins import Table
from proxy.engine.query.numbers import Number
from proxy.engine.query.strings import lexical
from proxy.engine.query.values import NoValue, number, sort_key
from proxy.web.terms import Row, Term, literal

_ZERO = Number(numbers.INTEGER, Decimal(0))


def modified(select: Select, rows: Iterable[Row], expressions: Expressions) -> Iterator[Row]:
    if select.keys is not None:
        rows = _grouped(select.keys, select.aggregates, rows, expressions)
    if select.having:
        rows = filter(partial(expressions.hold, select.having), rows)
    if select.values is not None:
        table = Table(select.values.rows)
        rows = (row | match for row in rows for match in table.matching(row))
    if select.computed:
        rows = (extended(row, select.computed, expressions) for row in rows)
    if select.order:
        rows = _ordered(list(rows), select.order, expressions)
    rows = ({name: row[name] for name in select.columns if name in row} for row in rows)
    if select.distinct:
        rows = _distinct(rows)
    end = None if select.limit is None else min(select.offset + select.limit, sys.maxsize)
    return islice(rows, min(select.offset, sys.maxsize), end)


def extended(row: Row, binds: Iterable[Bind], expressions: Expressions) -> Row:
    row = row.copy()
    for bind in binds:
        if (value := expressions.value(bind.expression, row)) is not None:
            row[bind.variable] = value
    return row


def _ordered(
    rows: list[Row], order: list[tuple[Expression, bool]], expressions: Expressions
) -> list[Row]:
    def key(expression: Expression, row: Row) -> tuple[object, ...]:
        return sort_key(expressions.value(expression, row))

    for expression, descending in reversed(order):
        rows.sort(key=partial(key, expression), reverse=descending)
    return rows


def _distinct(rows: Iterable[Row]) -> Iterator[Row]:
    seen = set()
    for row in rows:
        if (key := tuple(row.items())) not in seen:
            seen.add(key)
            yield row


def _grouped(
    keys: list[Bind], aggregates: list[Aggregate], rows: Iterable[Row], expressions: Expressions
) -> Iterator[Row]:
    groups: dict[tuple[Term | None, ...], list[_Tally]] = {}
    if not keys:
        groups[()] = [_Tally(aggregate) for aggregate in aggregates]  # Even with no row at all.
    for row in rows:
        if keys:
            row = extended(row, keys, expressions)
        key = tuple(row.get(bind.variable) for bind in keys)
        if key not in groups:
            groups[key] = [_Tally(aggregate) for aggregate in aggregates]
        for tally in groups[key]:
            tally.add(row, expressions)
    names = [bind.variable for bind in keys] + [aggregate.variable for aggregate in aggregates]
    for key, tallies in groups.items():
        terms = [*key, *(tally.result() for tally in tallies)]
        yield {name: term for name, term in zip(names, terms, strict=True) if term is not None}


def _visible(row: Row) -> frozenset[tuple[str, Term]]:
    return frozenset(item for item in row.items() if item[0][0] != ".")


class _Tally:
    """One aggregate over one group. Only GROUP_CONCAT and DISTINCT keep what they have seen."""

    def __init__(self, aggregate: Aggregate) -> None:
        self._aggregate = aggregate
        self._seen: set[Hashable] = set()
        self._count = 0
        self._kept: Term | None = None
        self._key: tuple[object, ...] = ()
        self._sum = _ZERO
        self._texts: list[str] = []
        self._failed = False

    def add(self, row: Row, expressions: Expressions) -> None:
        argument = self._aggregate.argument
        if argument is None:
            self._count += not self._aggregate.distinct or self._is_new(_visible(row))
        elif (term := expressions.value(argument, row)) is None:
            self._failed |= self._aggregate.function not in ("Count", "Sample")
        elif not self._aggregate.distinct or self._is_new(term):
            self._count += 1
            try:
                self._fold(term)
            except NoValue:
                self._failed = True

    def _is_new(self, value: Hashable) -> bool:
        before = len(self._seen)
        self._seen.add(value)
        return len(self._seen) > before

    def _fold(self, term: Term) -> None:
        function, kept = self._aggregate.function, self._kept
        if function == "GroupConcat":
            self._texts.append(lexical(term))
        elif function in ("Sum", "Avg"):
            self._sum = numbers.calculate("+", self._sum, number(term))
        elif kept is None:
            self._kept, self._key = term, sort_key(term)
        elif function in ("Min", "Max"):
            key = sort_key(term)
            if key < self._key if function == "Min" else key > self._key:
                self._kept, self._key = term, key

    def result(self) -> Term | None:
        function, count = self._aggregate.function, Number(numbers.INTEGER, Decimal(self._count))
        if self._failed:
            return None
        if function == "Count":
            return numbers.as_literal(count)
        if function == "GroupConcat":
            return literal(self._aggregate.separator.join(self._texts))
        if function == "Avg" and self._count:
            return numbers.as_literal(numbers.calculate("/", self._sum, count))
        if function in ("Sum", "Avg"):
            return numbers.as_literal(self._sum)
        return self._kept
