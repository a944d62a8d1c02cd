import pytest

from proxy.syntax import tree
from proxy.syntax.parser import parse
from proxy.syntax.tokens import UnreadableQuery, tokenize
from proxy.syntax.triples import RDF


def read(text):
    return parse(text, tokenize(text)[0], max_nesting=48)


def only_element(pattern, prologue=""):
    [element] = read(f"{prologue} ASK {{ {pattern} }}").select.where.elements
    return element


def shown(term):
    if term.kind == "var":
        return "?" + term.value
    return term.value.replace(RDF, "rdf:") if term.kind == "iri" else term.kind


def test_each_element_covers_its_own_text_without_the_dot():
    written = [
        (tree.Triples, "?s :p ?o . ?s :q '}'"),
        (tree.Service, "service silent ?e { # }\n ?s :p <x#SERVICE> }"),
        (tree.Union, "{ ?a :p 1 } union { } UNION { }"),
        (tree.Optional, "Optional { }"),
        (tree.Minus, "MINUS{}"),
        (tree.Graph, "GRAPH :g { }"),
        (tree.Filter, "FILTER(?a<?b)"),
        (tree.Filter, "FILTER regex(?a, ')')"),
        (tree.Filter, "FILTER NOT EXISTS { ?a :p 1 }"),
        (tree.Bind, "BIND(IF(?a, 1, 2) AS $b)"),
        (tree.Values, "VALUES (?a ?b) { (1 UNDEF) }"),
        (tree.Opaque, "LATERAL { { ?a :p 1 } }"),
        (tree.Opaque, "LET (?a := (1))"),
        (tree.Union, "{ SELECT ?a { } LIMIT 1 }"),
    ]
    query = read("ASK {" + " .\r\n".join(text for _, text in written) + ". }")
    assert [(type(each), query.source(each)) for each in query.select.where.elements] == written


@pytest.mark.parametrize(
    ("pattern", "triples"),
    [
        ("$s a ?s", "?s rdf:type ?s"),
        (r"?caf\u00e9 :p ?café", "?café :p ?café"),
        ("?s :p ?a, 1 ;; :q 'x'@en ;", "?s :p ?a | ?s :p literal | ?s :q literal"),
        ("?s :p true, 'x'^^:t", "?s :p literal | ?s :p literal"),
        ("_:b ?p []", "blank ?p blank"),
        ("[ :p ?o ]", "blank :p ?o"),
        ("?s :p [ :q ?o ]", "blank :q ?o | ?s :p blank"),
        ("?s :p ()", "?s :p rdf:nil"),
        ("?s :p (?a)", "blank rdf:first ?a | blank rdf:rest rdf:nil | ?s :p blank"),
        ("?s ^:p/(:q|!a)+ ?o", "?s path ?o"),
        ("?s :p +1", "?s :p literal"),
        ("<< ?s :p ?o ~ ?r >> :q 1", "triple :q literal"),
        ("?r :p <<( ?s :q <<( ?a a ?b )>> )>>", "?r :p triple"),
        ("?s :p ?o ~ ?r {| :q ?a |}", "?s :p ?o | ?r :q ?a"),
        ("?s :p 'x'@ar--rtl {| :q ?a |}", "?s :p literal | blank :q ?a"),
    ],
)
def test_triples(pattern, triples):
    found = only_element(pattern).triples
    assert " | ".join(" ".join(map(shown, triple)) for triple in found) == triples


@pytest.mark.parametrize(
    ("path", "may_be_empty"),
    [
        *(
            (path, True)
            for path in (":p*", ":p?", ":p*/:q?", ":p|:q*", "(:p*)+", "^:p*", ":p{0,2}")
        ),
        *((path, False) for path in (":p", ":p+", ":p/:q*", ":p|:q", "!(:p|^:q)", "!()")),
    ],
)
def test_paths_of_length_zero(path, may_be_empty):
    assert only_element(f"?s {path} ?o").zero_length_ends == ({"s", "o"} if may_be_empty else set())


@pytest.mark.parametrize(
    ("prologue", "endpoint", "iri"),
    [
        ("", "<sparql>", "sparql"),
        ("", "wikibase:label", "wikibase:label"),
        ("", r"<http://e/caf\u00e9>", "http://e/café"),
        ("prefix e: <http://e/>", r"e:a\/b", "http://e/a/b"),
        ("PREFIX e:<http://e/>", "e:", "http://e/"),
        ("PREFIX : <http://old/> PREFIX : <http://e/>", ":a", "http://e/a"),
        ("BASE <http://e/a/b>", "<../c>", "http://e/c"),
        ("BASE <http://e/a/> BASE <b/>", "<>", "http://e/a/b/"),
        ("BASE <http://e/> PREFIX : <ns#>", ":a", "http://e/ns#a"),
        ("VERSION '1.2' BASE <http://e/>", "<urn:a>", "urn:a"),
    ],
)
def test_endpoints_are_resolved(prologue, endpoint, iri):
    assert only_element(f"SERVICE {endpoint} {{ }}", prologue).endpoint == ("iri", iri)


@pytest.mark.parametrize(
    ("text", "form", "projected"),
    [
        ("\ufeffselect distinct $a (count(*) as ?n) {} group by ?a", "SELECT", ["a", "n"]),
        ("SELECT*FROM<a>FROM NAMED<b>WHERE{}ORDER BY DESC(?a)?b", "SELECT", []),
        ("ask where {}", "ASK", []),
        ("CONSTRUCT { ?s :p '}' } WHERE {}", "CONSTRUCT", []),
        ("CONSTRUCT WHERE { ?s ?p ?o }", "CONSTRUCT", []),
        ("DESCRIBE <a> ?b {}", "DESCRIBE", ["b"]),
        ("DESCRIBE <a>", "DESCRIBE", []),
    ],
)
def test_query_forms(text, form, projected):
    query = read(text)
    assert (query.form, query.select.projected) == (form, projected)


def test_what_follows_the_where_clause():
    query = read("SELECT ?a {} HAVING (?a) OFFSET 5 LIMIT 10 VALUES (?a ?b) { (<x> 1) (UNDEF 1) }")
    select, values = query.select, query.select.values
    assert (select.limit, select.offset, select.keywords) == (10, 5, {"HAVING"})
    assert query.source(select.slice) == "OFFSET 5 LIMIT 10"
    assert (values.rows, values.distinct) == (2, {"a": 2, "b": 1})
    assert (values.undefined, values.not_only_iris) == ({"a"}, {"b"})


def test_what_an_expression_touches():
    condition = only_element("FILTER(bound(?a) || :f(?b, 1) && EXISTS { ?c :p 2 })").condition
    assert (condition.variables, condition.tested_by_bound) == (["a", "b"], ["a"])
    assert (condition.functions, condition.literals, len(condition.exists)) == ({":f"}, 1, 1)


@pytest.mark.parametrize(
    ("text", "problem", "rest"),
    [
        ("", "expected SELECT, ASK, CONSTRUCT or DESCRIBE", ""),
        ("INSERT DATA {}", "expected SELECT, ASK, CONSTRUCT or DESCRIBE", "INSERT DATA {}"),
        ("PREFIX a <a> ASK {}", "expected a prefix", "a <a> ASK {}"),
        ("ASK {", "expected a pattern or }", ""),
        ("ASK {} }", "expected the end of the query", "}"),
        ("ASK { ?a ?b ?c ?d ?e ?f }", "expected a dot", "?d ?e ?f }"),
        ("ASK { ?a ?b ?c . . }", "expected a pattern or }", ". }"),
        ("ASK { ?a ?b }", "expected an RDF term or a variable", "}"),
        ("ASK { SERVICE { } }", "expected an IRI", "{ } }"),
        ("ASK { SERVICE <a> {} UNION {} }", "expected a pattern or }", "UNION {} }"),
        ("ASK { FILTER(?a }", "expected )", "}"),
        ("ASK { VALUES (?a ?b) { (1) } }", "expected an RDF term or UNDEF", ") } }"),
        ("ASK {} LIMIT 1.5", "expected a whole number", "1.5"),
        ("SELECT * ?a {}", "expected {", "?a {}"),
        ("SELECT AS ?a 1", "expected {", ""),
    ],
)
def test_an_error_points_at_the_rest(text, problem, rest):
    with pytest.raises(UnreadableQuery) as error:
        read(text)
    assert str(error.value) == f"{problem} at line 1, column {len(text) - len(rest) + 1}"
