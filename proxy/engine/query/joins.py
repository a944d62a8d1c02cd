"""The bind join, by which every element meets the rows that stand before it.

The rows come in blocks. The pattern is solved once per block, for the distinct values that the
block gives its input variables; for an endpoint those become a VALUES clause. No value is asked
for twice, and a pattern that shares no input with the rows is solved just once.
"""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from itertools import islice

from proxy.web.terms import Row, Term

Solver = Callable[[list[Row]], Iterable[Row]]
"""From seeds, which are distinct and bind the same variables, to their join with a pattern."""

_Key = tuple[tuple[str, Term], ...]
MAX_BLOCK = 1000


class Table:
    """Rows, with a hash index for each set of variables that they are looked up by."""

    def __init__(self, rows: Iterable[Row]) -> None:
        self._rows = list(rows)
        self._always = sorted(set(self._rows[0]).intersection(*self._rows)) if self._rows else []
        self._indexes: dict[tuple[str, ...], dict[tuple[Term, ...], list[Row]]] = {}

    def matching(self, row: Row) -> list[Row]:
        names = tuple(name for name in self._always if name in row)
        if names not in self._indexes:
            index = self._indexes[names] = defaultdict(list)
            for candidate in self._rows:
                index[tuple(candidate[name] for name in names)].append(candidate)
        candidates = self._indexes[names].get(tuple(row[name] for name in names), [])
        rest = [(name, term) for name, term in row.items() if name not in names]
        return [
            candidate
            for candidate in candidates
            if all(name not in candidate or candidate[name] == term for name, term in rest)
        ]


def paired(
    rows: Iterable[Row], inputs: frozenset[str], solve: Solver, first_block: int = MAX_BLOCK
) -> Iterator[tuple[Row, list[Row]]]:
    """Each row, in order, with the pattern's solutions that are compatible with it."""
    names = sorted(inputs)
    tables: dict[_Key, Table] = {}
    remaining, size = iter(rows), first_block
    while block := list(islice(remaining, size)):
        keys = [tuple((name, row[name]) for name in names if name in row) for row in block]
        unsolved: dict[tuple[str, ...], dict[_Key, None]] = defaultdict(dict)
        for key in keys:
            if key not in tables:
                unsolved[tuple(name for name, _ in key)][key] = None
        for alike in unsolved.values():
            tables |= dict.fromkeys(alike, Table(solve([dict(key) for key in alike])))
        for row, key in zip(block, keys, strict=True):
            yield row, tables[key].matching(row)
        size = min(size * 4, MAX_BLOCK)
