"""A document's pattern sees the variables of the row before it, as in the authors' SPARQL-LD."""

import re

import pytest

from tests.engine.support import PREFIXES, table

DATA = PREFIXES + ":a :size 1 ; :next :b . :b :size 5 ; :next :c . :c :size 9 ."
LARGER = "SERVICE <> { ?s :size ?n FILTER(?n > ?least) }"


@pytest.mark.parametrize(
    ("pattern", "expected"),
    [
        (LARGER, "a5 a9 b9 b9"),
        (f"OPTIONAL {{ {LARGER} }}", "a5 a9 b9 b9 c"),
        (f"{{ {LARGER} }} UNION {{ BIND(0 AS ?n) }}", "a0 a5 a9 b0 b0 b9 b9 c0"),
        (f"FILTER EXISTS {{ {LARGER} }}", "a b b"),
        (f"SERVICE <> {{ {LARGER} }}", "a5 a9 b9 b9"),
        (LARGER.replace("SERVICE", "SERVICE SILENT"), "a5 a9 b9 b9"),
        ("SERVICE <> { ?t :next/:size ?n FILTER(?n > ?least + 3) }", "a5 b9 b9"),
        ("SERVICE <> { { :a :size ?n FILTER(?n = ?least) } UNION { :b :size 0 } }", "a1"),
        ("SERVICE <> { :c :size ?m BIND(?m - ?least AS ?n) }", "a8 b4 b4 c0"),
        ("SERVICE <> { OPTIONAL { :b :size ?n FILTER(?n > ?least) } }", "a5 b b c"),
        ("SERVICE <> { ?s :size ?n FILTER EXISTS { ?s :next ?t } }", "b1 b1 c5"),
        ("BIND(<> AS ?u) SERVICE ?u { ?t :size ?n FILTER(isIRI(?u)) }", "a1 b5 b5 c9"),
        # Nothing else comes to see them, and nothing is seen before it is bound.
        (f"{{ {LARGER} FILTER(BOUND(?least)) }}", ""),
        (f"{{ SELECT ?n {{ {LARGER} }} }}", ""),
        ("MINUS { SERVICE <> { ?t :size ?n FILTER(?n = ?least) } }", "a b b c"),
        (f"{LARGER} MINUS {{ BIND(5 AS ?n) }}", "a9 b9 b9"),
        ("SERVICE <> { ?s :size ?n FILTER(?n > ?later) } BIND(0 AS ?later)", ""),
    ],
)
def test_a_document_sees_the_row(engine, site, pattern, expected):
    pattern = pattern.replace("<>", f"<{site.add('/data.ttl', DATA)}>")
    query = f"SELECT ?t ?n {{ VALUES (?t ?least) {{ (:a 1) (:b 5) (:b 5) (:c 9) }} {pattern} }}"
    rows = [re.sub(r"<xsd:integer>|\W", "", row) for row in table(engine, query)]
    assert sorted(rows) == expected.split()
    assert len(site.requests) <= 1
