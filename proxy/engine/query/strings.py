"""Functions on strings (SPARQL 17.4.3 and 17.4.6)."""

import hashlib
from collections.abc import Callable
from functools import partial
from urllib.parse import quote

from rdflib import BNode, Literal

from proxy.engine.query import numbers, regexes
from proxy.engine.query.values import NoValue, boolean, number
from proxy.web.terms import Term, literal

_DIGESTS = ("MD5", "SHA1", "SHA256", "SHA384", "SHA512")


def lexical(term: Term) -> str:
    if isinstance(term, BNode):
        raise NoValue
    return str(term)


def text(term: Term) -> str:
    """The characters of a string with or without a language."""
    if not isinstance(term, Literal) or term.datatype is not None:
        raise NoValue
    return str(term)


def plain(term: Term) -> str:
    """The characters of a string without a language."""
    if _language(term):
        raise NoValue
    return text(term)


def _language(term: Term) -> str:
    return (getattr(term, "language", None) or "").lower()


def _like(original: Term, characters: str) -> Literal:
    return literal(characters, language=getattr(original, "language", None))


def _compatible(whole: Term, part: Term) -> tuple[str, str]:
    if _language(part) not in ("", _language(whole)):
        raise NoValue
    return text(whole), text(part)


def _test(holds: Callable[[str, str], bool], whole: Term, part: Term) -> Literal:
    return boolean(holds(*_compatible(whole, part)))


def _beside(is_before: bool, whole: Term, part: Term) -> Literal:
    characters, sought = _compatible(whole, part)
    if (start := characters.find(sought)) < 0:
        return literal("")
    return _like(whole, characters[:start] if is_before else characters[start + len(sought) :])


def _substring(subject: Term, start: Term, length: Term | None = None) -> Literal:
    def position(term: Term) -> float:
        return float(numbers.rounded(numbers.half_up, number(term)).amount)

    characters = text(subject)
    first = position(start) - 1
    end = len(characters) if length is None else first + position(length)
    if not first < end:  # Also if either is NaN.
        return _like(subject, "")
    low, high = (int(min(max(place, 0), len(characters))) for place in (first, end))
    return _like(subject, characters[low:high])


def _concat(*parts: Term) -> Literal:
    characters = "".join(map(text, parts))
    is_one_language = len(set(map(_language, parts))) == 1
    return _like(parts[0], characters) if is_one_language else literal(characters)


def _language_matches(tag: Term, wanted: Term) -> Literal:
    given, prefix = text(tag).lower(), text(wanted).lower()
    return boolean(bool(given) if prefix == "*" else f"{given}-".startswith(f"{prefix}-"))


def _regex(subject: Term, pattern: Term, flags: Term | None = None) -> Literal:
    expression = regexes.compiled(text(pattern), "" if flags is None else text(flags))
    return boolean(expression.search(text(subject)) is not None)


def _replace(subject: Term, pattern: Term, replacement: Term, flags: Term | None = None) -> Literal:
    letters = "" if flags is None else text(flags)
    result = regexes.replaced(text(subject), text(pattern), text(replacement), letters)
    return _like(subject, result)


def _digest(algorithm: str, term: Term) -> Literal:
    data = plain(term).encode(errors="replace")
    return literal(hashlib.new(algorithm, data, usedforsecurity=False).hexdigest())


ON_STRINGS: dict[str, Callable[..., Term]] = {
    "STRLEN": lambda term: numbers.integer(len(text(term))),
    "SUBSTR": _substring,
    "UCASE": lambda term: _like(term, text(term).upper()),
    "LCASE": lambda term: _like(term, text(term).lower()),
    "STRSTARTS": partial(_test, str.startswith),
    "STRENDS": partial(_test, str.endswith),
    "CONTAINS": partial(_test, str.__contains__),
    "STRBEFORE": partial(_beside, True),
    "STRAFTER": partial(_beside, False),
    "ENCODE_FOR_URI": lambda term: literal(quote(text(term), safe="", errors="replace")),
    "CONCAT": _concat,
    "LANGMATCHES": _language_matches,
    "REGEX": _regex,
    "REPLACE": _replace,
    **{name: partial(_digest, name.lower()) for name in _DIGESTS},
}
