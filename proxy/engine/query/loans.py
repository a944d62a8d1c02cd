"""Values on their way from a row to the SERVICE that borrows them (see `scope.borrowed`).

They travel under hidden names, so that no FILTER or MINUS on the way sees them.
"""

from collections.abc import Iterable

from proxy.web.terms import Row

_MARK = ".lent "


def hidden(names: Iterable[str]) -> frozenset[str]:
    return frozenset(_MARK + name for name in names)


def with_loans(row: Row, names: Iterable[str]) -> Row:
    return row | {_MARK + name: row[name] for name in names if name in row}


def loans(row: Row) -> Row:
    """What the row carries, under the variables' own names."""
    return {name.removeprefix(_MARK): x for name, x in row.items() if name.startswith(_MARK)}


def without_loans(row: Row) -> Row:
    return {name: term for name, term in row.items() if not name.startswith(_MARK)}
