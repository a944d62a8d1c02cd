"""The operators + - * and /. Those on dates and durations are XPath's, as on Fuseki."""

from contextlib import suppress
from fractions import Fraction

from rdflib import Literal

from proxy.engine.query import durations, moments, numbers
from proxy.engine.query.durations import Duration
from proxy.engine.query.moments import Moment
from proxy.engine.query.numbers import Number
from proxy.engine.query.values import NoValue, value_of
from proxy.web.terms import Term


def calculate(symbol: str, left: Term, right: Term) -> Literal:
    match value_of(left), symbol, value_of(right):
        case Number() as one, _, Number() as other:
            with suppress(ZeroDivisionError):
                return numbers.as_literal(numbers.calculate(symbol, one, other))
        case Moment() as later, "-", Moment() as earlier:
            if gap := moments.between(later, earlier):
                return durations.as_literal(gap, durations.DAY_TIME)
        case Moment() as moment, "+" | "-", Duration() as span:
            return moments.shifted(moment, span if symbol == "+" else span.negated())
        case Duration() as span, "+" | "-", Duration() as more:
            more = more if symbol == "+" else more.negated()
            return _duration(span.months + more.months, span.seconds + more.seconds, left, right)
        case Duration(0, seconds), "*" | "/", Number() as factor if factor.is_finite:
            times = Fraction(numbers.digits(factor))
            if symbol == "*" or times:
                return _duration(0, seconds * times if symbol == "*" else seconds / times, left)
        case Duration(0, part), "/", Duration(0, whole) if whole:
            return numbers.as_literal(numbers.as_decimal(Fraction(part, whole)))
        case Duration(part, 0), "/", Duration(whole, 0) if whole:
            return numbers.as_literal(numbers.as_decimal(Fraction(part, whole)))
    raise NoValue


def _duration(months: int, seconds: durations.Seconds, *operands: Term) -> Literal:
    if months * seconds < 0:  # A month less a day has no spelling.
        raise NoValue
    datatypes = {getattr(operand, "datatype", durations.ANY) for operand in operands}
    datatype = datatypes.pop() if len(datatypes) == 1 else durations.ANY
    return durations.as_literal(Duration(months, seconds), datatype)
