import pytest

from proxy.syntax.jena import swaps_a_body
from proxy.syntax.tokens import tokenize

CALL = "EXISTS { SERVICE <a> { ?s ?p ?o } }"


@pytest.mark.parametrize(
    ("query", "is_swapped"),
    [
        (f"SELECT * {{}} ORDER BY ?a DESC(?b) {CALL}", True),
        (f"ASK {{ {{ SELECT ?a {{}} ORDER BY (!{CALL}) }} }}", True),
        (f"SELECT ?a {{}} GROUP BY ?a HAVING(MAX(IF(?a, 1, {CALL})))", True),
        (f"SELECT (COUNT(*) AS ?n) ({CALL} AS ?b) {{ FILTER {CALL} }} ORDER BY ?n", False),
        (f"ASK {{ {{ SELECT ?a {{}} ORDER BY (?a) }} FILTER {CALL} }}", False),
        (f"SELECT ?a {{}} GROUP BY ?a HAVING(MAX(?b) > 1 && {CALL})", False),
    ],
)
def test_only_order_by_and_aggregates(query, is_swapped):
    assert swaps_a_body(tokenize(query)[0]) == is_swapped
