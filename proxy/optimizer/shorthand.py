"""Writes tables as VALUES in few characters, since Jena's parser spends its time per character.

VALUES (?s ?n) { (<http://e/a> "1"^^<http://www.w3.org/2001/XMLSchema#integer>) ... }
VALUES (?s ?n) { (z0:a 1) ... }
"""

import re
from itertools import chain, count, filterfalse

from proxy.optimizer.tables import Table
from proxy.syntax import tree

_ROWS_WORTH_SHORTENING = 20
_MAX_PREFIXES = 50
_NUMBER = re.compile(
    r'"(-?[0-9]+)"\^\^<http://www\.w3\.org/2001/XMLSchema#integer>'
    r'|"(-?[0-9]+\.[0-9]+)"\^\^<http://www\.w3\.org/2001/XMLSchema#decimal>'
)
_SPLIT_IRI = re.compile(r"(https?://[^/?#]+/(?:[^?]*[/#])?)([A-Za-z0-9_][A-Za-z0-9_-]*)>")


class Shorthand:
    """A query that holds any of its `values` must also hold its `declarations`, taken after."""

    def __init__(self, query: tree.Query) -> None:
        taken = {token.text.partition(":")[0] for token in query.tokens if token.key == "pname"}
        self._free = filterfalse(taken.__contains__, map("z{}".format, count()))
        self._prefixes: dict[str, str] = {}

    @property
    def declarations(self) -> str:
        pairs = list(self._prefixes.items())  # Another thread may be adding to them.
        return "".join(f"PREFIX {prefix}: <{namespace}> " for namespace, prefix in pairs)

    def values(self, table: Table) -> str:
        """The table's rows must be writable."""
        rows = table.rows
        if len(rows) >= _ROWS_WORTH_SHORTENING:
            short = {cell: self._short(cell) for cell in dict.fromkeys(chain.from_iterable(rows))}
            lines = [" ".join(map(short.__getitem__, row)) for row in rows]
        else:
            lines = [" ".join(row) for row in rows]
        header = " ".join("?" + name for name in table.columns)
        if len(table.columns) == 1:
            return f"VALUES {header} {{ {' '.join(lines)} }}"
        return f"VALUES ({header}) {{ {' '.join([f'({line})' for line in lines])} }}"

    def _short(self, cell: str) -> str:
        if cell[-1] != ">":
            return cell
        if cell[0] == '"' and (number := _NUMBER.fullmatch(cell)):
            return number[1] or number[2]
        start = cell.rindex("<")  # Of the IRI, or of a literal's datatype.
        if (split := _SPLIT_IRI.fullmatch(cell, start + 1)) is None:
            return cell
        prefix = self._prefixes.get(split[1])
        if prefix is None and len(self._prefixes) < _MAX_PREFIXES:
            prefix = self._prefixes.setdefault(split[1], next(self._free))
        return f"{cell[:start]}{prefix}:{split[2]}" if prefix else cell
