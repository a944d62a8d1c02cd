"""Where Jena reads a text otherwise than the standard does. Each was tried on 5.6.0 and 6.2.0."""

import re
from collections.abc import Iterable

from proxy.syntax.functions import AGGREGATES
from proxy.syntax.tokens import Token

SWAPS_A_BODY = "Jena misreads a SERVICE in ORDER BY or in an aggregate"

_CODEPOINT = r"\\u[0-9A-Fa-f]{4}|\\U[0-9A-Fa-f]{8}"
_VALID_ESCAPES = re.compile(rf"""(?:[^\\]++|\\[tbnrf"'\\]|{_CODEPOINT})*+""")
_IRI_WITH_ESCAPE = re.compile(r'<[^<>"{}|^`\\\x00-\x20]*+\\[uU]')
_LANGUAGE = re.compile(r"@[A-Za-z]++(?:-[A-Za-z0-9]++)*+(?:--[A-Za-z]++)?")
# `()`, `[]` and `INSERT DATA` are one token each, and a comment in one need not end its line.
_ENDS_COMMENT_AFTER = {
    "(": re.compile(r"\)"),
    "[": re.compile(r"\]"),
    "INSERT": re.compile("data", re.IGNORECASE),
    "DELETE": re.compile("data|where", re.IGNORECASE),
}
_FILTER_EXISTS = re.compile(r"(?:^| )FILTER (?:\( )?(?:NOT |! )?EXISTS\Z")
_ENHANCER_OPTIONS = re.compile(r"(?:(?:loop|bulk|cache)(?:\+[\w+-]*+)?:)*+", re.ASCII)


def other_reading(text: str, previous: Token, token: Token) -> str | None:
    """Why Jena might not end the token where we do. `previous` is never a comment."""
    key, written = token.key, token.text
    if key == "comment":
        ending = _ENDS_COMMENT_AFTER.get(previous.key[-6:])
        if ending and (found := ending.search(written)):
            return f"Jena would end this comment after {found[0]!r}"
    elif key == "string":
        # After a bad escape it reads """ as an empty string and the start of another.
        if "\\" in written and not _VALID_ESCAPES.fullmatch(written):
            return "unknown escape in the string"
    elif key == "language":
        if not _LANGUAGE.fullmatch(written):
            return "malformed language tag"
    elif key[0] == "<" and _IRI_WITH_ESCAPE.match(
        text, token.end - 1 if key == "<<" else token.start
    ):
        return "unknown escape in the IRI"  # \u{61} is part of an IRI only from Jena 6 on.
    return None


def may_run_bodies_itself(keys: Iterable[str]) -> bool:
    """Whether Jena may run the body of a SERVICE in the group that follows these four keys.

    Its optimizer does so by mistake for an EXISTS in ORDER BY or in an aggregate.
    """
    before = " ".join(keys)
    return before.endswith("EXISTS") and not _FILTER_EXISTS.search(before)


def swaps_a_body(tokens: Iterable[Token]) -> bool:
    """Whether a SERVICE stands in ORDER BY or in an aggregate.

    Jena then runs its body itself, and sends the query's own pattern to the endpoint, with
    whatever a rewrite has put into that.
    """
    depth, previous = 0, ""
    # The depth of the brackets that the outermost such clause lasts in.
    inside: int | None = None
    for key, _, _, _ in tokens:
        depth += (key in ("{", "(")) - (key in ("}", ")"))
        if inside is not None and depth < inside:
            inside = None
        if inside is None and (key == "ORDER" or (key == "(" and previous in AGGREGATES)):
            inside = depth
        if inside is not None and key == "SERVICE":
            return True
        previous = key
    return False


def behind_options(iri: str) -> str | None:
    """The endpoint of `loop:cache:https://...`. None if the body runs in Jena itself."""
    options = _ENHANCER_OPTIONS.match(iri)
    rest = iri[options.end() :] if options else iri
    return None if rest in ("", "urn:x-arq:self") else rest
