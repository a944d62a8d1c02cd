"""What is true of a query whichever engine runs it: its answer, and the calls of each order.

Both come from one local store that holds each endpoint's data as a named graph, so neither Jena
nor the proxy nor HTTP has a part in them.
"""

from functools import cached_property
from math import prod
from pathlib import Path

from pyoxigraph import NamedNode, QueryResultsFormat, RdfFormat, Store

from benchmarks.federation.answers import Rows, rows_of
from benchmarks.federation.queries import (
    BASE,
    ENDPOINTS,
    LOCAL,
    PREFIXES,
    Order,
    Query,
    is_optional,
    replace_services,
    services_in,
    variables_in,
)


class Oracle:
    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._counts: dict[str, int] = {}

    def answer(self, query: Query) -> Rows:
        limit = None if query.stops_early else query.limit
        solutions = self._store.query(query.around(list(map(_local, query.where)), limit))
        return rows_of(solutions.serialize(format=QueryResultsFormat.JSON))

    def calls(self, query: Query, order: Order) -> int:
        """Jena calls each SERVICE once for every row of the join of what stands before it."""
        # TransformJoinStrategy moves a VALUES block ahead of everything written before it.
        order = tuple(sorted(order, key=lambda index: not query.where[index].startswith("VALUES")))
        return sum(
            services * self._size(query, order[:position])
            for position, index in enumerate(order)
            if (services := services_in(query.where[index]))
        )

    def _size(self, query: Query, indexes: Order) -> int:
        elements = [_local(query.where[index]) for index in sorted(indexes)]
        # Jena applies a FILTER as soon as its variables are bound.
        bound = variables_in(" ".join(elements))
        if query.filter and set(variables_in(query.filter)) <= set(bound):
            elements.append(query.filter)
        # Cross products run to billions of rows, so they are multiplied and not counted.
        return prod(self._count(" ".join(part)) for part in _connected_parts(elements))

    def _count(self, group: str) -> int:
        if group not in self._counts:
            text = f"{PREFIXES}SELECT (COUNT(*) AS ?rows) {{ {group} }}"
            self._counts[group] = int(next(self._store.query(text))["rows"].value)
        return self._counts[group]

    @cached_property
    def _store(self) -> Store:
        store = Store()
        for name in (*ENDPOINTS, LOCAL):
            graph = None if name == LOCAL else NamedNode(BASE + name)
            path = self._folder / f"{name}.nt"
            store.bulk_load(path=path, format=RdfFormat.N_TRIPLES, to_graph=graph)
        return store


def _local(element: str) -> str:
    """The element on the local store. As a sub-select it is evaluated whole and hash-joined."""
    text = replace_services(element, lambda name: f"GRAPH <{BASE}{name}>")
    keyword = "OPTIONAL" if is_optional(element) else ""
    return f"{keyword} {{ SELECT * {{ {text.removeprefix(keyword)} }} }}"


def _connected_parts(elements: list[str]) -> list[list[str]]:
    """The elements, grouped so that no two groups share a variable. Each keeps the given order."""
    parts: list[list[str]] = []
    for element in elements:
        variables = set(variables_in(element))
        touched = [part for part in parts if variables & set(variables_in(" ".join(part)))]
        merged = sorted([element, *(each for part in touched for each in part)], key=elements.index)
        parts = [*(part for part in parts if part not in touched), merged]
    return parts
