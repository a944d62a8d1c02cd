"""Functions that need all their arguments. rdflib's serve wherever they follow the standard."""

import math
import operator
import re
from collections.abc import Callable
from decimal import Decimal
from functools import partial
from types import SimpleNamespace
from typing import Any

from rdflib import XSD, BNode, Literal, URIRef
from rdflib.plugins.sparql import operators

from proxy.engine.query import values
from proxy.engine.query.values import NoValue, boolean, from_number, number, numeric_type, truth
from proxy.web.terms import Term, canonical, literal

_FROM_RDFLIB: dict[str, Any] = {
    name.removeprefix("Builtin_").upper(): function
    for name, function in vars(operators).items()
    if name.startswith("Builtin_")
}
_REGEX_FLAGS = {"i": re.IGNORECASE, "s": re.DOTALL, "m": re.MULTILINE, "x": re.VERBOSE, "q": 0}
_LEXICAL_FORMS = {
    XSD.integer: r"[+-]?[0-9]+",
    XSD.decimal: r"[+-]?([0-9]+\.?[0-9]*|\.[0-9]+)",
    XSD.boolean: "true|false|1|0",
    XSD.dateTime: r".*T.*",
}


def apply(name: str, arguments: list[Term], labels: tuple[str, ...]) -> Term:
    try:
        if own := _OWN.get(name):
            return own(*arguments)
        named = SimpleNamespace(**dict(zip(labels, arguments, strict=True)))
        return canonical(_FROM_RDFLIB[name](named, None))
    except (MemoryError, RecursionError):
        raise
    except Exception:  # An unknown function, or a wrong argument, which fails in many ways.
        raise NoValue from None


def text(term: Term) -> Literal:
    """The term, if it is a string with or without a language."""
    if not isinstance(term, Literal) or term.datatype is not None:
        raise NoValue
    return term


def lexical(term: Term) -> str:
    if isinstance(term, BNode):
        raise NoValue
    return str(term)


def _pattern(pattern: Term, flags: Term | None) -> re.Pattern[str]:
    letters = str(flags if flags is not None else "")
    source = re.escape(str(text(pattern))) if "q" in letters else str(text(pattern))
    return re.compile(source, sum(_REGEX_FLAGS[letter] for letter in set(letters)))


def _regex(subject: Term, pattern: Term, flags: Term | None = None) -> Literal:
    return boolean(_pattern(pattern, flags).search(text(subject)) is not None)


def _replace(subject: Term, pattern: Term, replacement: Term, flags: Term | None = None) -> Literal:
    def filled(match: re.Match[str]) -> str:
        def piece(token: re.Match[str]) -> str:
            if token[1]:
                return token[1]
            return (match[int(token[2])] or "") if int(token[2]) <= match.re.groups else ""

        return re.sub(r"\\([\\$])|\$(\d)", piece, str(text(replacement)))

    result = _pattern(pattern, flags).sub(filled, str(subject))
    return literal(result, language=text(subject).language)


def _substring(subject: Term, start: Term, length: Term | None = None) -> Literal:
    first = _round(number(start)) - 1
    end = None if length is None else max(first + _round(number(length)), 0)
    return literal(str(subject)[max(first, 0) : end], language=text(subject).language)


def _concat(*parts: Term) -> Literal:
    languages = {text(part).language for part in parts}
    return literal("".join(parts), language=languages.pop() if len(languages) == 1 else None)


def _round(value: values.Number) -> int:
    return math.floor(Decimal(value) + Decimal("0.5"))


def _numeric(function: Callable[[Any], Any]) -> Callable[[Term], Literal]:
    return lambda term: from_number(function(number(term)), numeric_type(term))


def _rounding(function: Callable[[Any], int]) -> Callable[[Term], Literal]:
    return _numeric(lambda value: function(value) if math.isfinite(value) else value)


def _tagged(form: Term, language: Term) -> Literal:
    if text(form).language or not str(text(language)):
        raise NoValue
    return literal(str(form), language=str(language))


def _typed(form: Term, datatype: Term) -> Literal:
    if text(form).language or not isinstance(datatype, URIRef):
        raise NoValue
    return literal(str(form), datatype)


def _cast(datatype: URIRef, term: Term) -> Literal:
    if not isinstance(term, Literal) or term.language:
        raise NoValue
    if isinstance(term.value, int | float | Decimal):
        if datatype == XSD.boolean:
            return boolean(truth(term))
        if datatype in (XSD.integer, XSD.decimal, XSD.float, XSD.double):
            return from_number(+term.value, datatype)
    form = str(term).strip()
    if datatype == XSD.date and term.datatype == XSD.dateTime:
        form = form.partition("T")[0]
    elif datatype == XSD.dateTime and term.datatype == XSD.date:
        form = f"{form[:10]}T00:00:00{form[10:]}"
    result = Literal(form, datatype=datatype, normalize=False)
    if result.value is None or not re.fullmatch(_LEXICAL_FORMS.get(datatype, ".*"), form):
        raise NoValue
    if values.is_number(result):
        return from_number(result.value, datatype)
    return boolean(result.value) if datatype == XSD.boolean else result


def _comparison(test: Callable[[Any, Any], bool]) -> Callable[[Term, Term], Literal]:
    return lambda left, right: boolean(values.ordered(test, left, right))


_CASTS = (values.INTEGER, values.DECIMAL, values.FLOAT, values.DOUBLE, XSD.boolean, XSD.date)
_OWN: dict[str, Callable[..., Term]] = {
    "=": lambda left, right: boolean(values.equal(left, right)),
    "!=": lambda left, right: boolean(not values.equal(left, right)),
    "<": _comparison(operator.lt),
    ">": _comparison(operator.gt),
    "<=": _comparison(operator.le),
    ">=": _comparison(operator.ge),
    **{symbol: partial(values.calculate, symbol) for symbol in "+-*/"},
    "!": lambda term: boolean(not truth(term)),
    "negate": _numeric(operator.neg),
    "keep sign": _numeric(operator.pos),
    "ABS": _numeric(abs),
    "CEIL": _rounding(math.ceil),
    "FLOOR": _rounding(math.floor),
    "ROUND": _rounding(_round),
    "ISNUMERIC": lambda term: boolean(values.is_number(term)),
    "ISURI": lambda term: boolean(isinstance(term, URIRef)),
    "STR": lambda term: literal(lexical(term)),
    "STRDT": _typed,
    "STRLANG": _tagged,
    "CONCAT": _concat,
    "SUBSTR": _substring,
    "REGEX": _regex,
    "REPLACE": _replace,
    str(XSD.string): lambda term: literal(lexical(term)),
    **{str(datatype): partial(_cast, datatype) for datatype in (*_CASTS, XSD.dateTime)},
}
