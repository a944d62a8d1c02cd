"""Each trap beside the query that its remedy makes of it. `<A>` stands for the endpoint."""

from typing import NamedTuple

from tests.support.federation import PREFIX

LOCAL = """@prefix : <http://e/> .
:s1 :ref :x1 ; :least 1 ; :code "x1" . :s2 :ref :x2 ; :least 3 ; :code "x2" ; :old true .
:g { :s1 :code "x1" . :s2 :code "x2" }"""
REMOTE = "@prefix : <http://e/> . :x2 :hidden :yes . :x1 :alias 'one' . " + " ".join(
    f":x{n} a :Thing ; :label 'l{n}' ; :size {n} ." for n in range(1, 7)
)
KEYS = "?s :ref ?x "
LABEL = "SERVICE <A> { ?x :label ?l }"


class Trap(NamedTuple):
    says: str
    written: str
    remedied: str


def query(text, endpoint="http://e/sparql"):
    whole = text if text.startswith("SELECT") else f"SELECT * {{ {text} }}"
    return PREFIX + whole.replace("<A>", f"<{endpoint}>")


# The two queries of each have the same answer on this data.
WHOLE_FETCHES = {
    "only OPTIONALs, with a required pattern added": Trap(
        "required pattern with ?x",
        KEYS + "SERVICE <A> { OPTIONAL { ?x :label ?l } OPTIONAL { ?x :alias ?a } }",
        KEYS + "SERVICE <A> { ?x a :Thing OPTIONAL { ?x :label ?l } OPTIONAL { ?x :alias ?a } }",
    ),
    "only OPTIONALs, turned inside out": Trap(
        "own OPTIONAL { SERVICE",
        KEYS + "SERVICE <A> { OPTIONAL { ?x :label ?l } OPTIONAL { ?x :alias ?a } }",
        KEYS + f"OPTIONAL {{ {LABEL} }} OPTIONAL {{ SERVICE <A> {{ ?x :alias ?a }} }}",
    ),
    "MINUS in the body": Trap(
        "FILTER NOT EXISTS",
        KEYS + "SERVICE <A> { ?x :label ?l MINUS { ?x :hidden ?h } }",
        KEYS + "SERVICE <A> { ?x :label ?l FILTER NOT EXISTS { ?x :hidden ?h } }",
    ),
    "MINUS before it": Trap(
        "follows the MINUS",
        KEYS + "MINUS { ?s :old ?o } " + LABEL,
        KEYS + "FILTER NOT EXISTS { ?s :old ?o } " + LABEL,
    ),
    "MINUS around it": Trap(
        "stands in the MINUS",
        KEYS + "MINUS { SERVICE <A> { ?x :hidden ?h } }",
        KEYS + "FILTER NOT EXISTS { SERVICE <A> { ?x :hidden ?h } }",
    ),
    "MINUS in an OPTIONAL": Trap(
        "directly in the OPTIONAL",
        KEYS + "OPTIONAL { SERVICE <A> { ?x :label ?l MINUS { ?x :hidden ?h } } }",
        KEYS + f"OPTIONAL {{ {LABEL} FILTER NOT EXISTS {{ SERVICE <A> {{ ?x :hidden ?h }} }} }}",
    ),
    "a branch without the key": Trap(
        "only some branches",
        KEYS + "SERVICE <A> { { ?x :label ?l } UNION { :y :none ?l } }",
        KEYS + "SERVICE <A> { { ?x :label ?l } UNION { :y :none ?l . ?x a :Thing } }",
    ),
    "a key that may be undefined": Trap(
        "may leave ?x unbound",
        KEYS + "SERVICE <A> { VALUES (?x ?n) { (UNDEF 1) } }",
        KEYS + "SERVICE <A> { ?x a :Thing { SELECT ?n { VALUES (?x ?n) { (UNDEF 1) } } } }",
    ),
    "a FILTER in inner braces": Trap(
        "Move the FILTER out",
        KEYS + "SERVICE <A> { ?x :label ?l { ?y :hidden ?h FILTER(!BOUND(?x) || ?h = :yes) } }",
        KEYS + "SERVICE <A> { ?x :label ?l { ?y :hidden ?h } } FILTER(!BOUND(?x) || ?h = :yes)",
    ),
    "a FILTER on the key in an OPTIONAL": Trap(
        "directly in the outermost OPTIONAL",
        KEYS + "OPTIONAL { SERVICE <A> { ?x :label ?l FILTER(STRENDS(STR(?x), '1')) } }",
        KEYS + f"OPTIONAL {{ {LABEL} FILTER(STRENDS(STR(?x), '1')) }}",
    ),
    "an EXISTS in an OPTIONAL": Trap(
        "leaves ?o out",
        KEYS + "OPTIONAL { SERVICE <A> { ?x :size ?n FILTER NOT EXISTS { ?o :rank ?n } } }",
        KEYS + "OPTIONAL { SERVICE <A> { "
        "SELECT ?x ?n { ?x :size ?n FILTER NOT EXISTS { ?o :rank ?n } } } }",
    ),
    "BIND last": Trap(
        "Move the BIND out",
        KEYS + "SERVICE <A> { ?x :label ?l BIND(UCASE(?l) AS ?u) }",
        KEYS + LABEL + " BIND(UCASE(?l) AS ?u)",
    ),
    "BIND last in braces": Trap(
        "Move the BIND out",
        KEYS + f"{{ {LABEL} BIND(UCASE(?l) AS ?u) }}",
        KEYS + f"{{ {LABEL} }} BIND(UCASE(?l) AS ?u)",
    ),
    "BIND of an optional value in an OPTIONAL": Trap(
        "Compute it further out",
        KEYS + "OPTIONAL { SERVICE <A> { "
        "?x :label ?l OPTIONAL { ?x :alias ?a } BIND(COALESCE(?a, ?l) AS ?name) } }",
        KEYS + "OPTIONAL { SERVICE <A> { ?x :label ?l OPTIONAL { ?x :alias ?a } } } "
        "BIND(COALESCE(?a, ?l) AS ?name)",
    ),
    "a computed column": Trap(
        "compute the column in the outer query",
        f"SELECT ?s ?u {{ {KEYS} "
        "SERVICE <A> { SELECT ?x (UCASE(?l) AS ?u) { ?x :label ?l } } }",
        f"SELECT ?s (UCASE(?l) AS ?u) {{ {KEYS} "
        "SERVICE <A> { SELECT ?x ?l { ?x :label ?l } } }",
    ),
    "an aggregate": Trap(
        "aggregate in the outer query",
        f"SELECT ?x ?n {{ {KEYS} "
        "SERVICE <A> { SELECT ?x (COUNT(*) AS ?n) { ?x ?p ?o } GROUP BY ?x } }",
        f"SELECT ?x (COUNT(*) AS ?n) {{ {KEYS} SERVICE <A> {{ ?x ?p ?o }} }} GROUP BY ?x",
    ),
    "ORDER BY": Trap(
        "Move ORDER BY",
        KEYS + "SERVICE <A> { SELECT * { ?x :label ?l } ORDER BY ?l }",
        f"SELECT * {{ {KEYS} SERVICE <A> {{ SELECT * {{ ?x :label ?l }} }} }} ORDER BY ?l",
    ),
    "LIMIT": Trap(
        "Move the LIMIT",
        KEYS + "SERVICE <A> { SELECT * { ?x :label ?l } LIMIT 50 }",
        f"SELECT * {{ {KEYS} SERVICE <A> {{ SELECT * {{ ?x :label ?l }} }} }} LIMIT 50",
    ),
    "a sub-select in an OPTIONAL": Trap(
        "Put the SELECT inside",
        KEYS + f"OPTIONAL {{ SELECT ?x ?l {{ {LABEL} }} }}",
        KEYS + "OPTIONAL { SERVICE <A> { SELECT ?x ?l { ?x :label ?l } } }",
    ),
    "VALUES after a BIND": Trap(
        "Move the VALUES",
        LABEL + " BIND(UCASE(?l) AS ?u) VALUES ?x { :x1 }",
        "VALUES ?x { :x1 } " + LABEL + " BIND(UCASE(?l) AS ?u)",
    ),
    "VALUES after a computed column": Trap(
        "Move the VALUES",
        f"SELECT (UCASE(?l) AS ?u) {{ {LABEL} }} VALUES ?x {{ :x1 }}",
        f"SELECT (UCASE(?l) AS ?u) {{ VALUES ?x {{ :x1 }} {LABEL} }}",
    ),
}

# The first gives nothing for ?l, and the second does.
UNSEEN_VARIABLES = {
    "FILTER": Trap(
        "This FILTER reads ?least",
        KEYS + "; :least ?least SERVICE <A> { ?x :size ?l FILTER(?l >= ?least) }",
        KEYS + "; :least ?least SERVICE <A> { ?x :size ?l } FILTER(?l >= ?least)",
    ),
    "FILTER in an OPTIONAL": Trap(
        "This FILTER reads ?least",
        KEYS + "; :least ?least OPTIONAL { SERVICE <A> { ?x :size ?l FILTER(?l >= ?least) } }",
        KEYS + "; :least ?least OPTIONAL { SERVICE <A> { ?x :size ?l } FILTER(?l >= ?least) }",
    ),
    "FILTER on VALUES": Trap(
        "This FILTER reads ?n",
        "VALUES (?x ?n) { (:x1 1) } SERVICE <A> { ?x :size ?l FILTER(?l >= ?n) }",
        "VALUES (?x ?n) { (:x1 1) } SERVICE <A> { ?x :size ?l } FILTER(?l >= ?n)",
    ),
    "FILTER on what comes later": Trap(
        "This FILTER reads ?least",
        KEYS + "SERVICE <A> { ?x :size ?l FILTER(?l >= ?least) } ?s :least ?least",
        KEYS + "SERVICE <A> { ?x :size ?l } ?s :least ?least FILTER(?l >= ?least)",
    ),
    "BIND": Trap(
        "This expression reads ?least",
        KEYS + "; :least ?least SERVICE <A> { ?x :size ?n BIND(?n - ?least AS ?l) }",
        KEYS + "; :least ?least SERVICE <A> { ?x :size ?n } BIND(?n - ?least AS ?l)",
    ),
}

CROSS_PRODUCTS = {
    "a misspelt name": Trap("misspelt", KEYS + "SERVICE <A> { ?X :label ?l }", KEYS + LABEL),
    "in an OPTIONAL": Trap(
        "misspelt",
        KEYS + "OPTIONAL { SERVICE <A> { ?y :label ?l } }",
        KEYS + f"OPTIONAL {{ {LABEL} }}",
    ),
    "inside the SERVICE": Trap(
        "links ?l and ?y",
        KEYS + "SERVICE <A> { ?x a :Thing . ?y :label ?l }",
        KEYS + "SERVICE <A> { ?x a :Thing . ?x :label ?l }",
    ),
    "a key that a sub-select hides": Trap(
        "Add ?x to the SELECT",
        KEYS + "SERVICE <A> { SELECT ?l { ?x :label ?l } }",
        KEYS + "SERVICE <A> { SELECT ?x ?l { ?x :label ?l } }",
    ),
}
JOINED_BY_FILTER = Trap(
    "compute the key with a BIND",
    f"SELECT ?s ?l {{ ?s :code ?c {LABEL} FILTER(STR(?x) = CONCAT('http://e/', ?c)) }}",
    f"SELECT ?s ?l {{ ?s :code ?c BIND(IRI(CONCAT('http://e/', ?c)) AS ?x) {LABEL} }}",
)
