"""Answers in a form that compares across engines, and the check of one against the right one."""

import json
from collections import Counter

from benchmarks.federation.queries import XSD, Query

Rows = list[str]
"""A line for each row: its bindings, sorted by variable."""


def rows_of(body: bytes) -> Rows:
    return [
        " ".join(f"?{variable}={_term(term)}" for variable, term in sorted(row.items()))
        for row in json.loads(body)["results"]["bindings"]
    ]


def fault_in(body: bytes, query: Query, expected: Rows) -> str | None:
    """What is wrong with a SPARQL JSON answer. If the query stops early, `expected` is uncut."""
    try:
        rows = rows_of(body)
    except (ValueError, KeyError) as error:
        return f"not SPARQL JSON: {error}"
    size = min(query.limit, len(expected)) if query.stops_early else len(expected)
    if len(rows) != size:
        return f"{len(rows)} rows instead of {size}"
    if surplus := Counter(rows) - Counter(expected):
        return f"a row too many: {next(iter(surplus))}"
    if "ORDER BY" in query.modifiers and rows != expected:
        return "rows out of order"
    return None


def _term(term: dict[str, str]) -> str:
    kind = term.get("xml:lang") or term.get("datatype", XSD + "string").removeprefix(XSD)
    return f"{term['value']!r}^{kind if term['type'] == 'literal' else term['type']}"
