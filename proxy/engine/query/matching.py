"""Match triple patterns and property paths against one graph."""

from collections.abc import Iterable, Iterator
from typing import Any

from proxy.engine.query.algebra import Path, TriplePattern, Var
from proxy.web.store import Graph
from proxy.web.terms import Row, Term


def match_block(graph: Graph, patterns: list[TriplePattern], rows: Iterable[Row]) -> Iterator[Row]:
    """Join rows with one block of triples. Within the block, the most bound triple goes first."""
    orders: dict[tuple[str, ...], list[TriplePattern]] = {}
    blanks = {t for triple in patterns for t in triple if isinstance(t, Var) and t[0] == "."}
    for row in rows:
        if (bound := tuple(row)) not in orders:
            orders[bound] = _in_order(patterns, set(bound))
        found: Iterable[Row] = [row]
        for pattern in orders[bound]:
            found = _match(graph, pattern, found)
        if blanks:
            found = ({n: term for n, term in one.items() if n not in blanks} for one in found)
        yield from found


def _in_order(patterns: list[TriplePattern], bound: set[str]) -> list[TriplePattern]:
    def promise(pattern: TriplePattern) -> tuple[bool, ...]:
        s, p, o = (not isinstance(term, Var) or term in bound for term in pattern)
        is_joined = any(isinstance(term, Var) and term in bound for term in pattern)
        return s and o, is_joined and (s or o), s, o, p, not isinstance(pattern[1], Path)

    remaining, order = list(patterns), []
    while remaining:
        best = max(range(len(remaining)), key=lambda index: promise(remaining[index]))
        order.append(remaining.pop(best))
        bound.update(term for term in order[-1] if isinstance(term, Var))
    return order


def _match(graph: Graph, pattern: TriplePattern, rows: Iterable[Row]) -> Iterator[Row]:
    variables = [(place, term) for place, term in enumerate(pattern) if isinstance(term, Var)]
    path = pattern[1] if isinstance(pattern[1], Path) else None
    for row in rows:
        given: list[Any] = list(pattern)
        for place, name in variables:
            given[place] = row.get(name)
        free = [(place, name) for place, name in variables if given[place] is None]
        if path is None:
            triples: Iterable[tuple[Any, ...]] = graph.match(*given)
        elif len(variables) == 2 and not all(t is None or graph.has_node(t) for t in given[::2]):
            continue  # Between two variables, a path of length zero joins only the graph's nodes.
        else:
            triples = ((s, None, o) for s, o in _ends(graph, path, given[0], given[2]))
        for triple in triples:
            extended = row.copy()
            for place, name in free:
                term = triple[place]
                if (earlier := extended.setdefault(name, term)) is not term and earlier != term:
                    break
            else:
                yield extended


def _ends(graph: Graph, path: Path, s: Term | None, o: Term | None) -> Iterator[tuple[Term, Term]]:
    if s is None and o is not None:
        yield from ((start, o) for start in _follow(graph, path, o, forward=False))
        return
    for start in graph.nodes() if s is None else [s]:
        for end in _follow(graph, path, start, forward=True):
            if o is None or end == o:
                yield start, end


def _follow(graph: Graph, path: Path | Term, node: Term, forward: bool) -> Iterator[Term]:
    """Where the path leads from a node, once for each way there (SPARQL 18.4)."""
    if not isinstance(path, Path):
        yield from (end for _, end in _edges(graph, node, path, forward))
    elif path.operator == "!":
        yield from (end for p, end in _edges(graph, node, None, forward) if p not in path.parts)
    elif path.operator == "^":
        yield from _follow(graph, path.parts[0], node, not forward)
    elif path.operator == "|":
        for part in path.parts:
            yield from _follow(graph, part, node, forward)
    elif path.operator == "/":
        nodes = [node]
        for part in path.parts if forward else reversed(path.parts):
            nodes = [end for start in nodes for end in _follow(graph, part, start, forward)]
        yield from nodes
    else:
        yield from _closure(graph, path, node, forward)


def _edges(graph: Graph, node: Term, p: Term | None, forward: bool) -> Iterator[tuple[Term, Term]]:
    if forward:
        return ((predicate, o) for _, predicate, o in graph.match(node, p, None))
    return ((predicate, s) for s, predicate, _ in graph.match(None, p, node))


def _closure(graph: Graph, path: Path, node: Term, forward: bool) -> Iterator[Term]:
    reached = set() if path.operator == "+" else {node}
    yield from reached
    pending = [node]
    while pending:
        for end in _follow(graph, path.parts[0], pending.pop(), forward):
            if end not in reached:
                reached.add(end)
                yield end
                if path.operator != "?":
                    pending.append(end)
