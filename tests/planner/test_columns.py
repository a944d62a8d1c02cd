"""`SELECT *` keeps the columns, in order, that a real Fuseki gives the original."""

import pytest

from proxy import optimize
from tests.planner.support import lines_from
from tests.support.federation import PREFIX

BADLY_ORDERED = 'SERVICE <A> { ?city :in ?land } SERVICE <B> { ?land :coin "CHF" }'
PATTERNS = [
    "?z ?y ?x",
    "?z :p ?y, ?x ; ?w ?v",
    "?z :p [ ?y ?x ] ; :q ?w",
    "?z ?y [ :p [ :q ?x ] ; :r ?w ], ?v",
    "[ :p ?z ] ?y ?x",
    "?z :p (?y [ :q ?x ] (?w)) ; :r ?v",
    "(?z ?y) :p ?x",
    "_:b :p ?z",
    "?z ^:p ?y",
    "?z :p/:q* ?y . ?x :p ?w",
    "?z :p/:q [ :r ?y ] ; :p ?x",
    "?z :p [ :q+ ?y ; :r ?x ]",
    "?z :p ([ :q+ ?y ] ?x)",
    "<< ?z ?y ?x ~ ?w >> :p ?v",
    "?z ?y << ?x :p ?w >>",
    "?z ?y << ?x :p ?w ~ ?v >>",
    "?z :p << << ?y :p ?x >> :q ?w >>",
    "?z :p << ?y ?x << ?w :p ?v >> >>",
    "<< ?z :p << ?y :p ?x ~ ?w >> ~ ?v >> :q ?u",
    "<< << ?z :p ?y ~ ?x >> ?w << ?v :p ?u ~ ?t >> ~ ?s >>",
    "<< ?z :p <<( ?y :p ?x )>> ~ ?w >>",
    "?z :p+ << ?y :p ?x ~ ?w >>",
    "?z :p << ?y :p ?x >> ~ ?w {| :q << ?v :p ?u ~ ?t >> |}",
    "?z :p [ :q << ?y :p ?x >> ]",
    "?z :p (?y << ?x :p ?w >>)",
    "?z :p <<( ?y ?x ?w )>>",
    "?z :p ?y ~ ?x {| ?w ?v |}, ?u",
    "?z :p [ :q ?y ] {| :r ?x |}",
    "{ ?z :p ?y } UNION { ?x :p ?z }",
    "OPTIONAL { ?z :p ?y FILTER(?x) }",
    "MINUS { ?z :p ?y }",
    "FILTER(?z) FILTER NOT EXISTS { ?y :p ?x } ?w :p ?z",
    "GRAPH ?z { ?y :p ?x }",
    "GRAPH ?z { }",
    "BIND(?z AS ?y)",
    "BIND(EXISTS { ?z :p ?y } AS ?x)",
    "VALUES (?z ?y) { (UNDEF 1) }",
    "VALUES ?z { }",
    "{ SELECT ?y (1 AS ?x) ?w { ?z :p ?y } }",
    "{ SELECT * { ?z :p ?y } ORDER BY ?x }",
    "{ SELECT * { ?z :p ?y } VALUES ?x { 1 } }",
    "{ SELECT (COUNT(*) AS ?x) ?y { ?z :p ?w } GROUP BY (STR(?z) AS ?y) }",
    "SERVICE SILENT ?z { ?y :p ?x }",
    "SERVICE <B> { SELECT ?y { ?z :p ?y } }",
    "SERVICE <B> { GRAPH ?z { ?y :p ?x } }",
]


def assert_same_columns(fuseki, query):
    plan = optimize(query)
    assert plan.changed, plan.reason
    assert lines_from(fuseki, plan.query)[0] == lines_from(fuseki, query)[0]


@pytest.mark.parametrize("pattern", PATTERNS)
def test_beside_a_reordered_group(fuseki, addressed, pattern):
    query = f"{PREFIX} SELECT * {{ {{ {BADLY_ORDERED} }} UNION {{ {pattern} }} }}"
    assert_same_columns(fuseki, addressed(query))


@pytest.mark.parametrize(
    "query",
    [
        "SELECT * { @ } VALUES (?z ?land) { (1 :ch) }",
        "SELECT * { @ } ORDER BY ?z",
        "SELECT * { ?z :stars 3 OPTIONAL { @ } ?y :rank ?x }",
        "SELECT * { GRAPH ?z { @ } }",
        "SELECT * { { SELECT * { @ } } }",
        "SELECT * { SELECT DISTINCT * { @ } ORDER BY ?city LIMIT 1 }",
        "SELECT * { @ VALUES ?z { 1 } }",
        "SELECT * { BIND(1 AS ?z) @ ?y :rank 1 }",
    ],
)
def test_around_a_reordered_group(fuseki, addressed, query):
    query = query.replace("@", BADLY_ORDERED)
    assert_same_columns(fuseki, addressed(PREFIX + query))
