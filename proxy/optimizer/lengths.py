"""Splits join values so that Jena can send each call as a GET.

Jena posts a longer call as application/sparql-query, which Virtuoso 7.2.5 never answers.
"""

from urllib.parse import quote

from proxy.optimizer.tables import Table
from proxy.planner.outline import Part
from proxy.syntax import tree
from proxy.syntax.cursor import resolve

_URL_LIMIT = 2048
# Generous room for Jena's own layout of the query: around the call, a token and a row of VALUES.
_PER_CALL, _PER_TOKEN, _PER_ROW = 250, 12, 30


def keys_per_get(query: tree.Query, part: Part, keys: Table) -> int:
    room = _URL_LIMIT - _PER_CALL
    for token in query.tokens_of(part.element):
        is_iri = token.key in ("iri", "pname")
        text = resolve(token, query.base, query.prefixes) if is_iri else token.text
        # A variable may be listed again, in the projection and the VALUES.
        room -= _encoded(text) * (2 if token.key == "var" else 1)
    longest = max(sum(map(_encoded, row)) for row in keys.rows)
    return max(room // (longest + _PER_ROW), 1)


def _encoded(text: str) -> int:
    return len(quote(text, safe="", errors="replace")) + _PER_TOKEN
