"""Triples in memory: written once while a file is read, then only matched."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field

from proxy.web.terms import Term, Triple

_Index = dict[Term, dict[Term, dict[Term, None]]]


class Graph:
    """Two indexes serve every pattern: one without a predicate tries each, and they are few."""

    def __init__(self, triples: Iterable[Triple] = ()) -> None:
        self._by_subject: _Index = {}
        self._by_predicate: _Index = {}
        for triple in triples:
            self.add(*triple)

    def add(self, s: Term, p: Term, o: Term) -> None:
        self._by_subject.setdefault(s, {}).setdefault(p, {})[o] = None
        self._by_predicate.setdefault(p, {}).setdefault(o, {})[s] = None

    def __bool__(self) -> bool:
        return bool(self._by_subject)

    def __iter__(self) -> Iterator[Triple]:
        for subject in self._by_subject:
            yield from self.match(subject, None, None)

    def match(self, s: Term | None, p: Term | None, o: Term | None) -> Iterator[Triple]:
        if s is not None:
            properties = self._by_subject.get(s, {})
            for predicate in properties if p is None else (p,):
                objects = properties.get(predicate, ())
                if o is None:
                    for value in objects:
                        yield s, predicate, value
                elif o in objects:
                    yield s, predicate, o
        elif p is None and o is None:
            yield from self
        else:
            for predicate in self._by_predicate if p is None else (p,):
                values = self._by_predicate.get(predicate, {})
                for value in values if o is None else (o,):
                    for subject in values.get(value, ()):
                        yield subject, predicate, value

    def has_node(self, term: Term) -> bool:
        return term in self._by_subject or any(term in by for by in self._by_predicate.values())

    def nodes(self) -> Iterable[Term]:
        """Every subject and object, once."""
        found = dict.fromkeys(self._by_subject)
        for values in self._by_predicate.values():
            found.update(dict.fromkeys(values))
        return found


@dataclass
class Dataset:
    default: Graph = field(default_factory=Graph)
    named: dict[Term, Graph] = field(default_factory=dict)

    def add(self, s: Term, p: Term, o: Term, name: Term | None) -> None:
        if name is not None and name not in self.named:
            self.named[name] = Graph()
        (self.default if name is None else self.named[name]).add(s, p, o)

    def absorb(self, other: "Dataset") -> None:
        """Take over another data set's triples. It must not be used afterwards."""
        self.default = _merged(self.default, other.default)
        for name, graph in other.named.items():
            self.named[name] = _merged(self.named.get(name), graph)


def _merged(target: Graph | None, source: Graph) -> Graph:
    if not target:
        return source
    for triple in source:
        target.add(*triple)
    return target


def union(graphs: list[Graph]) -> Graph:
    filled = [graph for graph in graphs if graph]
    return filled[0] if len(filled) == 1 else Graph(triple for graph in filled for triple in graph)
