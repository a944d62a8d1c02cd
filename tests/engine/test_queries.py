"""Query forms, modifiers, paths and syntax errors, on local data."""

import gzip
import json

import pytest

from proxy.engine.errors import BadQuery, ReadOnly
from proxy.engine.protocol import Job
from proxy.settings import SettingsError
from tests.engine.support import PREFIXES, answer, engine_with, table

DATA = (
    PREFIXES + ':a :next :b . :b :next :c ; :size 10 . :c :next :a ; :size 9 ; :has [ :name "n" ] .'
)


@pytest.fixture
def loaded(tmp_path):
    (tmp_path / "data.trig").write_text(DATA + " :g { :x :next :y }")
    return engine_with(data=(str(tmp_path / "data.trig"),))


@pytest.mark.parametrize(
    ("query", "rows"),
    [
        ("SELECT ?s { ?s :size ?n } ORDER BY ?n", ["<c>", "<b>"]),
        (
            "SELECT ?s { ?s :next [] OPTIONAL { ?s :size ?n } } ORDER BY DESC(?n)",
            ["<b>", "<c>", "<a>"],
        ),
        ("SELECT ?s { ?s :next [] } ORDER BY ?s OFFSET 1 LIMIT 1", ["<b>"]),
        ("SELECT ?s { ?s :next [] } LIMIT 0", []),
        ("SELECT ?s { ?s :size 9 } LIMIT 99999999999999999999999", ["<c>"]),
        (
            "SELECT ?s { ?s ?p [] } GROUP BY ?s HAVING(COUNT(*) > 1) ORDER BY COUNT(*)",
            ["<b>", "<c>"],
        ),
        ("SELECT ?k { ?s :size ?n } GROUP BY (isIRI(?s) AS ?k)", ['"true"^^<xsd:boolean>']),
        ("SELECT (COUNT(*) AS ?n) { ?s :none ?o } GROUP BY ?s", []),
        ("SELECT ?s { ?s :next ?o } VALUES ?o { :a :a :z }", ["<c>", "<c>"]),
        ("SELECT ?o { :a :next* ?o } ORDER BY ?o", ["<a>", "<b>", "<c>"]),
        ("SELECT ?o { :absent :next? ?o }", ["<absent>"]),
        ("SELECT ?o { VALUES ?s { :absent } ?s :next* ?o }", []),
        ("SELECT ?o { :a !(^:size|:next) ?o }", ["<c>"]),
        ("SELECT ?s { ?s :next/:next :a }", ["<b>"]),
        ("SELECT ?s FROM :g { ?s ?p ?o }", ["<x>"]),
        ("SELECT ?g FROM NAMED :g { { ?s ?p ?o } UNION { GRAPH ?g {} } }", ["<g>"]),
        ("SELECT ?s { ?s :size ?n FILTER NOT EXISTS { [] :size ?m { FILTER(?n = 9) } } }", ["<b>"]),
        ("BASE <http://example.org/x/> PREFIX e: <../> SELECT ?o { <../a> e:next ?o }", ["<b>"]),
        ("PREFIX e: <http://example.org/> SELECT ?o { e:a :next ?o }", ["<b>"]),
    ],
)
def test_select(loaded, query, rows):
    assert table(loaded, query) == rows


def test_star_lists_columns_by_first_mention(loaded):
    query = """SELECT * { ?z :next ?m ; :has [] OPTIONAL { ?m :size ?b } BIND(1 AS ?y)
        MINUS { ?gone :none ?z } { SELECT ?q ?a { ?a :next ?q ; :size ?hidden } } }
        VALUES ?k { 1 }"""
    assert json.loads(answer(loaded, query))["head"]["vars"] == list("zmbyqak")


def test_limit_stops_the_work(loaded):
    product = " ".join(f"?s{n} ?p{n} ?o{n} ." for n in range(20))
    assert len(table(loaded, f"SELECT * {{ {{ {product} }} }} LIMIT 3")) == 3


@pytest.mark.parametrize(
    ("query", "count"),
    [
        ("CONSTRUCT WHERE { ?s :next ?o }", 3),
        ("CONSTRUCT { [] :of ?s } { ?s :size [] }", 2),
        ("CONSTRUCT { ?n :of ?s . ?s ?n 1 . ?s :p ?unbound . :a :b :c } { ?s :size ?n }", 1),
        ("CONSTRUCT {} { ?s ?p ?o }", 0),
        ("DESCRIBE :c", 4),
        ("DESCRIBE ?s :x { ?s :size 10 }", 3),
        ("DESCRIBE * { ?s :size 10 }", 2),
    ],
)
def test_graph_forms(loaded, query, count):
    assert len(answer(loaded, query, "application/n-triples").splitlines()) == count


@pytest.mark.parametrize(
    ("query", "message"),
    [
        ("SELECT * {\n ?s ?p ?o .\n SERVICE <e> { ?a ?b } }", "line 3, column 22: unexpected '}'"),
        ("SELECT * {\r\n\t?s ?p ?o FILTER(?a > ) }", "line 2, column 23: unexpected ')'"),
        ("SELECT * { ?s ?p ?o", "line 1, column 20: the query ends too early"),
        ("", "line 1, column 1: the query ends too early"),
        (
            "ASK { # foaf:\n ?s foaf:name 1 }",
            "line 2, column 5: the prefix 'foaf:' is not declared",
        ),
        (
            "ASK { ?s ?p \u201ca\u201d }",
            "column 13: U+201C (left double quotation mark) is a curly",
        ),
        ("ASK { FILTER(LANG(?o) = \u2018en\u2019) }", "column 25: U+2018"),
        ('ASK {\n ?s ?p "a\u201d .\n ?s ?p "b" }', "line 2, column 10: U+201D"),
        ('ASK { ?s ?p "a\u201d, "b" }', "column 15: U+201D"),
        ('ASK { ?s ?p "it\u2019s \u201cso\u201d" ?x }', "unexpected '?x'"),
        ("ASK { ?s\u00a0?p ?o }", "column 9: U+00A0 (no-break space) is a typographic space"),
        ("ASK { FILTER(1 \u2013 1) }", "U+2013 (en dash) is a typographic dash"),
        ("SELECT ?s (COUNT(*) AS ?n) { ?s ?p ?o }", "?s must be in GROUP BY"),
        ("ASK { ?s ?p ?o BIND(1 AS ?o) }", "BIND cannot assign ?o"),
        ("ASK { FILTER(COUNT(*) > 1) }", "An aggregate may stand only in"),
        ("ASK { VALUES (?a ?b) { (1) } }", "has 1 terms, not 2"),
    ],
)
def test_a_bad_query_says_where_or_why(engine, query, message):
    with pytest.raises(BadQuery) as error:
        engine.answer(Job(query))
    assert message in str(error.value)


def test_an_update_sent_as_a_query_is_refused_as_one(engine):
    with pytest.raises(ReadOnly):
        answer(engine, "# note\ninsert data { :a :b :c }")


def test_data_files_merge_and_keep_their_blank_nodes_apart(tmp_path):
    node = json.dumps({"@id": "_:b", "http://example.org/p": "é"})
    files = {
        "one.jsonld": node.encode("utf-16"),
        "TWO.JSONLD.gz": gzip.compress(node.encode()),
        "no extension": '\ufeff_:b <http://example.org/p> "é" .\r\n'.encode(),
    }
    for name, content in files.items():
        (tmp_path / name).write_bytes(content)
    loaded = engine_with(data=tuple(str(tmp_path / name) for name in files))
    assert len(set(table(loaded, 'SELECT ?s { ?s :p "é" }'))) == 3


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (None, "cannot read"),
        (b"<a> <b> <c> .\n<a> <b> .\n", "not valid Turtle: line 2"),
        ('<a> <b> "é" .'.encode("latin-1"), "line 1: byte 0xe9 is not UTF-8"),
        (b"name,size\nRiga,3\n", "not valid Turtle: line 1"),
    ],
)
def test_a_bad_data_file_gives_one_line(tmp_path, content, message):
    path = tmp_path / "bad.ttl"
    if content is not None:
        path.write_bytes(content)
    with pytest.raises(SettingsError) as error:
        engine_with(data=(str(path),))
    assert message in str(error.value)
    assert str(path) in str(error.value)
    assert "\n" not in str(error.value)
