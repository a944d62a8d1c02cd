"""What literals mean: truth, comparison, order and arithmetic (SPARQL 17.2 and 17.3).

rdflib's operators compare a string with a number, and make a decimal of 2 * 3.
"""

import math
import operator
from collections.abc import Callable
from datetime import UTC, date, datetime, time, timedelta
from decimal import Decimal
from typing import Any

from rdflib import XSD, BNode, Literal, URIRef

from proxy.web.terms import Term, literal

Number = int | Decimal | float

TRUE, FALSE = Literal(True), Literal(False)
INTEGER, DECIMAL, FLOAT, DOUBLE = XSD.integer, XSD.decimal, XSD.float, XSD.double
_PROMOTION = (INTEGER, DECIMAL, FLOAT, DOUBLE)
_INTEGER_TYPES = """long int short byte unsignedLong unsignedInt unsignedShort unsignedByte
    nonPositiveInteger negativeInteger nonNegativeInteger positiveInteger"""
_RANKS: dict[URIRef | None, int] = {XSD[name]: 0 for name in _INTEGER_TYPES.split()}
_RANKS |= {datatype: rank for rank, datatype in enumerate(_PROMOTION)}
_BOOLEAN, _YEAR = XSD.boolean, XSD.gYear
_ARITHMETIC: dict[str, Callable[[Any, Any], Any]] = {
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "/": operator.truediv,
}


class NoValue(Exception):
    """An expression's error: a FILTER drops the row, and a BIND leaves its variable unbound."""


def boolean(value: bool) -> Literal:
    return TRUE if value else FALSE


def is_number(term: Term) -> bool:
    return isinstance(term, Literal) and term.datatype in _RANKS and term.value is not None


def number(term: Term) -> Number:
    if not (isinstance(term, Literal) and is_number(term)):
        raise NoValue
    value: Number = term.value
    return value


def numeric_type(*terms: Term) -> URIRef:
    return _PROMOTION[max(_RANKS[getattr(term, "datatype", None)] for term in terms)]


def from_number(value: Number, datatype: URIRef) -> Literal:
    if datatype is INTEGER:
        return literal(str(int(value)), datatype)
    if datatype is DECIMAL:
        whole, _, fraction = format(Decimal(str(value)) + 0, "f").partition(".")
        return literal(
            f"{int(whole) if not fraction else whole}.{fraction.rstrip('0') or 0}", datatype
        )
    text = repr(float(value))
    return literal({"inf": "INF", "-inf": "-INF", "nan": "NaN"}.get(text, text), datatype)


def truth(term: Term) -> bool:
    """The effective boolean value."""
    if term is TRUE or term is FALSE:
        return term is TRUE
    if isinstance(term, Literal):
        if term.datatype is None:
            return len(term) > 0
        if term.datatype == _BOOLEAN or term.datatype in _RANKS:
            return bool(term.value) and term.value == term.value
    raise NoValue


def _meaning(term: Term) -> tuple[str, Any] | None:
    """The kind of value that a literal has, and the value. None if the engine cannot tell."""
    if not isinstance(term, Literal):
        return None
    if term.datatype is None:
        return f"text@{(term.language or '').lower()}", str(term)
    value = term.value
    if term.datatype in _RANKS:
        return None if value is None else ("number", value)
    if term.datatype == _YEAR and term.lstrip("-").isdecimal():
        return "year", int(term)
    if isinstance(value, datetime | time) and value.tzinfo is None:
        value = value.replace(tzinfo=UTC)
    if isinstance(value, bool | date | time | timedelta):
        return type(value).__name__, value
    return None


def _compare(test: Callable[[Any, Any], bool], one: Any, other: Any) -> bool:
    if isinstance(one, float) or isinstance(other, float):
        return test(float(one), float(other))
    return test(one, other)


def equal(left: Term, right: Term) -> bool:
    one, other = _meaning(left), _meaning(right)
    if one and other:
        return one[0] == other[0] and _compare(operator.eq, one[1], other[1])
    if left == right:
        return True
    # Two literals of which one is not understood may yet mean the same.
    if all(isinstance(term, Literal) and not term.language for term in (left, right)):
        raise NoValue
    return False


def ordered(test: Callable[[Any, Any], bool], left: Term, right: Term) -> bool:
    one, other = _meaning(left), _meaning(right)
    if not (one and other and one[0] == other[0]):
        raise NoValue
    return _compare(test, one[1], other[1])


def sort_key(term: Term | None) -> tuple[Any, ...]:
    """A total order that agrees with ORDER BY (15.1) wherever that says anything."""
    if term is None:
        return (0,)
    if not isinstance(term, Literal):
        return (1 if isinstance(term, BNode) else 2, str(term))
    meaning = _meaning(term)
    if meaning is None or meaning[1] != meaning[1]:
        return 4, str(term.datatype), str(term)
    kind, _, language = meaning[0].partition("@")
    return 3, kind, meaning[1], language


def calculate(symbol: str, left: Term, right: Term) -> Literal:
    if not (is_number(left) and is_number(right)):
        return _calculate_time(symbol, left, right)
    datatype, one, other = numeric_type(left, right), number(left), number(right)
    if datatype is INTEGER and symbol == "/":
        datatype = DECIMAL
    if datatype is DECIMAL:
        one, other = Decimal(one), Decimal(other)
    elif datatype is not INTEGER:
        one, other = float(one), float(other)
        if symbol == "/" and other == 0:
            return from_number(one * math.copysign(math.inf, other), datatype)
    return from_number(_ARITHMETIC[symbol](one, other), datatype)


def _calculate_time(symbol: str, left: Term, right: Term) -> Literal:
    """Not in SPARQL 1.1, but in every server: dates minus dates, and dates plus durations."""
    one, other = getattr(left, "value", None), getattr(right, "value", None)
    if symbol not in "+-" or not isinstance(one, date | timedelta):
        raise NoValue
    return Literal(_ARITHMETIC[symbol](one, other))
