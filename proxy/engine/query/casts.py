"""Datatypes used as functions (SPARQL 17.5), for every datatype whose values the engine knows."""

from collections.abc import Callable
from decimal import ROUND_DOWN, Decimal
from functools import partial

from rdflib import XSD, Literal, URIRef

from proxy.engine.query import durations, moments, numbers
from proxy.engine.query.durations import Duration
from proxy.engine.query.moments import Moment
from proxy.engine.query.numbers import Number
from proxy.engine.query.strings import lexical
from proxy.engine.query.values import BOOLEAN, READERS, NoValue, boolean, read, truth, value_of
from proxy.web.terms import Term, literal


def _to_string(term: Term) -> Literal:
    match value_of(term):
        case Number() as number:
            return literal(numbers.as_string(number))
        case bool(value):
            return literal(str(boolean(value)))
    return literal(lexical(term))


def _to_any_uri(term: Term) -> Literal:
    return literal(lexical(term), XSD.anyURI)


def _cast(datatype: URIRef, term: Term) -> Literal:
    if not isinstance(term, Literal):
        raise NoValue
    match value_of(term):
        case Number() | bool() if datatype == BOOLEAN:
            return boolean(truth(term))
        case Number() as number if datatype in numbers.RANKS:
            form = _number_as(numbers.RANKS[datatype], number)
        case bool(value) if datatype in numbers.RANKS:
            form = str(int(value))
        case Moment() as moment if datatype in moments.LAYOUTS:
            form = _moment_as(datatype, moment)
        case Duration() as duration if datatype in durations.DATATYPES:
            return durations.as_literal(duration, datatype)
        case _ if datatype in moments.LAYOUTS and term.datatype is not None:
            raise NoValue
        case _:
            form = str(term)
    return _from_form(datatype, form)


def _number_as(rank: int, number: Number) -> str:
    if not number.is_finite:
        return numbers.spelled(number)
    amount: Decimal = numbers.digits(number)
    return format(amount.to_integral_value(ROUND_DOWN) if rank == numbers.INTEGER else amount, "f")


def _moment_as(datatype: URIRef, moment: Moment) -> str:
    if datatype != moment.datatype:
        # A date gives any of its parts, and its midnight as a dateTime, but no time.
        is_date = moment.datatype == moments.DATE and datatype != moments.TIME
        if not (is_date or moment.datatype == moments.DATE_TIME):
            raise NoValue
        if datatype.fragment.startswith("g"):
            moment = moment._replace(zone="")  # As on Fuseki, so that it equals "2020"^^xsd:gYear.
    return str(moments.as_literal(moment, datatype))


def _from_form(datatype: URIRef, form: str) -> Literal:
    match read(str(datatype), form):
        case None:
            raise NoValue
        case Number() as number:
            return literal(numbers.spelled(number), datatype)
        case bool(value):
            return boolean(value)
    return literal(form.strip(), datatype)


CASTS: dict[str, Callable[[Term], Literal]] = {
    str(XSD.string): _to_string,
    str(XSD.anyURI): _to_any_uri,
    **{str(datatype): partial(_cast, datatype) for datatype in READERS},
}
