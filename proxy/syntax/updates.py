"""The WHERE clauses of an update, each as a query that makes the same SERVICE calls."""

from collections.abc import Iterator
from typing import NamedTuple

from proxy.syntax.tokens import Token

_DECLARATION_LENGTHS = {"PREFIX": 3, "BASE": 2, "VERSION": 2}


class WhereClause(NamedTuple):
    """`opening + update[start:end] + closing` is the query."""

    opening: str
    start: int
    end: int
    closing: str


def where_clauses(tokens: list[Token]) -> Iterator[WhereClause]:
    """[Update]. Nothing is validated: the backend reports mistakes."""
    prologue: list[str] = []
    dataset: list[str] = []
    graph, depth, start = "", 0, None
    for index, token in enumerate(tokens):
        key, following = token.key, [each.text for each in tokens[index + 1 : index + 3]]
        if key == "{":
            start = token.start if not depth and tokens[index - 1].key == "WHERE" else start
            depth += 1
        elif key == "}":
            depth -= 1
            if not depth and start is not None:
                head = f"{' '.join(prologue)} SELECT (COUNT(*) AS ?proxy_rows) {' '.join(dataset)}"
                inside = f"GRAPH {graph} " if graph and not dataset else ""
                yield WhereClause(f"{head} {{ {inside}", start, token.end, " }")
                start = None
        elif depth or not following:
            continue
        elif key in _DECLARATION_LENGTHS:
            prologue += [token.text, *following][: _DECLARATION_LENGTHS[key]]
        elif key == "WITH":
            graph = following[0]
        elif key == "USING":
            dataset += ["FROM", *following[: 1 + (following[0].upper() == "NAMED")]]
        elif key == ";":
            dataset, graph = [], ""
