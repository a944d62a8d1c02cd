"""What a part of a query does with its variables."""

from collections.abc import Iterable
from functools import lru_cache

from proxy.engine.query.algebra import (
    Bind,
    Call,
    Element,
    Exists,
    Expression,
    Group,
    InGraph,
    Minus,
    Optional,
    Select,
    Service,
    Triples,
    Union,
    Values,
    Var,
)

_remembered = lru_cache(maxsize=4096)
_UNREPEATABLE = ("RAND", "UUID", "STRUUID", "BNODE")


def _names(terms: Iterable[object]) -> list[str]:
    return [term for term in terms if isinstance(term, Var)]


@_remembered
def in_scope(element: Element) -> tuple[str, ...]:
    """The variables it may bind (SPARQL 18.2.1), by first mention."""
    found: Iterable[str]
    match element:
        case Triples(patterns):
            found = _names(term for pattern in patterns for term in pattern)
        case Values() | Select():
            found = element.columns
        case Group(parts) | Union(parts):
            found = [name for part in parts for name in in_scope(part)]
        case InGraph(name, pattern) | Service(name, pattern):
            found = [*_names([name]), *in_scope(pattern)]
        case Optional(pattern):
            found = in_scope(pattern)
        case Bind(_, variable):
            found = [variable]
        case Minus():
            found = []
    return tuple(dict.fromkeys(name for name in found if not name.startswith(".")))


@_remembered
def mentioned(element: Element) -> frozenset[str]:
    """The variables it binds or reads."""
    inner: Iterable[frozenset[str]] = ()
    match element:
        case Group(elements, filters):
            inner = [*map(mentioned, elements), *map(read_by, filters)]
        case Union(branches):
            inner = map(mentioned, branches)
        case InGraph(_, pattern) | Service(_, pattern) | Minus(pattern):
            inner = [mentioned(pattern)]
        case Optional(pattern, conditions):
            inner = [mentioned(pattern), *map(read_by, conditions)]
        case Bind(expression):
            inner = [read_by(expression)]
    return frozenset(in_scope(element)).union(*inner)


def read_by(expression: Expression) -> frozenset[str]:
    if isinstance(expression, Call):
        return frozenset[str]().union(*map(read_by, expression.arguments))
    if isinstance(expression, Exists):
        return mentioned(expression.pattern)
    return frozenset(_names([expression]))


@_remembered
def certain(element: Element) -> frozenset[str]:
    """The variables that each of its solutions binds."""
    match element:
        case Triples():
            return frozenset(in_scope(element))
        case Values(columns, rows):
            return frozenset(columns).intersection(*rows)
        case Group(elements):
            return frozenset[str]().union(*map(certain, elements))
        case Union(branches):
            return frozenset.intersection(*map(certain, branches))
        case InGraph(name, pattern) | Service(name, pattern, silent=False):
            return certain(pattern).union(_names([name]))
        case Select():
            return certain(element.where) & _passed_through(element)
    return frozenset()


@_remembered
def inputs(element: Element) -> frozenset[str]:
    """The variables that may be given a value beforehand, with the same effect as a join.

    Not one that an OPTIONAL, MINUS or BIND meets before it is bound, nor one under a LIMIT.
    """
    match element:
        case Triples() | Values():
            return certain(element)
        case Group(elements):
            found: set[str] = set()
            met: set[str] = set()
            for part in elements:
                found |= inputs(part) - met
                met |= mentioned(part)
            return frozenset(found)
        case Union(branches):
            return frozenset.intersection(*map(inputs, branches))
        case InGraph(name, pattern) | Service(name, pattern):
            return inputs(pattern).union(_names([name]))
        case Select(limit=None, offset=0):
            return inputs(element.where) & _passed_through(element)
    return frozenset()


@_remembered
def borrowed(element: Element) -> frozenset[str]:
    """The variables that a SERVICE within it reads but does not bind, as in FILTER(?a > ?outer).

    SPARQL-LD puts a row's values into the pattern that it asks a document for, so they are seen.
    """
    match element:
        case Service(_, pattern):
            return mentioned(pattern).difference(in_scope(pattern))
        case Group(parts) | Union(parts):
            return frozenset[str]().union(*map(borrowed, parts))
        case InGraph(_, pattern) | Optional(pattern):
            return borrowed(pattern)
    return frozenset()


def _passed_through(select: Select) -> frozenset[str]:
    columns = frozenset(select.columns)
    if select.keys is None:
        return columns
    return columns.intersection(key.variable for key in select.keys if _is_plain(key))


def _is_plain(key: Bind) -> bool:
    return isinstance(key.expression, Var) and key.expression == key.variable


@_remembered
def filter_places(group: Group) -> list[list[Expression]]:
    """The filters to apply after each number of elements, from none to all.

    A filter goes as early as its variables are settled, which spares later SERVICEs the rows.
    """
    size = len(group.elements)
    settled_at: dict[str, int] = {}
    bound: set[str] = set()
    for place, element in enumerate(group.elements, 1):
        settled_at |= dict.fromkeys(set(in_scope(element)) - bound, place)
        bound |= certain(element)
    places: list[list[Expression]] = [[] for _ in range(size + 1)]
    for condition in group.filters:
        earliest = max((settled_at.get(name, 0) for name in read_by(condition)), default=0)
        places[earliest if is_movable(condition) else size].append(condition)
    return places


def is_movable(expression: Expression) -> bool:
    if isinstance(expression, Call):
        return expression.name not in _UNREPEATABLE and all(map(is_movable, expression.arguments))
    return not isinstance(expression, Exists)
