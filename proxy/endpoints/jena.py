"""What is true only of Jena as the caller: how to recognize it, and how it sends a call."""

from urllib.parse import quote

from proxy.endpoints.tables import Row
from proxy.planner.outline import Part
from proxy.syntax import tree
from proxy.syntax.cursor import resolve

VERSION_QUERY = (
    "SELECT (COUNT(?version) AS ?is_jena) "
    "{ BIND(<http://jena.apache.org/ARQ/function#version>() AS ?version) }"
)
# A longer call is posted, as application/sparql-query.
LONGEST_GET = 2048
# Room for Jena's own layout of the query: around the call, a token and a row of VALUES.
_PER_CALL, _PER_TOKEN, _PER_ROW = 800, 16, 24


def call_length(query: tree.Query, part: Part) -> int:
    """At most how long the URL of a merged call is, before its keys."""
    length = _PER_CALL
    for token in query.tokens_of(part.element):
        is_iri = token.key in ("iri", "pname")
        text = resolve(token, query.base, query.prefixes) if is_iri else token.text
        # A variable may be listed again, in two projections and the VALUES.
        length += _encoded(text) + _PER_TOKEN + (token.key == "var") * 3 * _encoded(text)
    return length


def key_length(keys: list[Row]) -> int:
    """What the longest of these keys adds. A character outside ASCII may take twelve."""
    longest = max(keys, key=lambda key: sum(len(c) * (1 if c.isascii() else 12) for c in key))
    return sum(map(_encoded, longest)) + _PER_ROW


def _encoded(text: str) -> int:
    return len(quote(text, safe="", errors="replace")) + 3
