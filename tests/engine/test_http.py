"""The engine as a client sees it: formats, refusals and statuses."""

import csv
import gzip
import io
import ssl

import pytest
import trustme
from pyoxigraph import BlankNode, Literal, QueryResultsFormat, RdfFormat, parse, parse_query_results

from proxy.engine import embedded_engine
from proxy.settings import Settings
from tests.engine.support import Site, send
from tests.support.proxy import Proxy

DATA = r"""@prefix : <http://example.org/> . @prefix xsd: <http://www.w3.org/2001/XMLSchema#> .
:a :p "tab\t, \"quotes\", <tags>\r\n & é", "x"@en, "01"^^xsd:integer, 1.23456789012e0, "", :b ."""
TRIPLES = {quad.triple for quad in parse(DATA, RdfFormat.TURTLE)}
SELECT = "SELECT ?o ?unbound { { ?s ?p ?o } UNION { BIND(BNODE() AS ?o) } }"
XSD_INTEGER = "http://www.w3.org/2001/XMLSchema#integer"
DIRECT = {"Content-Type": "application/sparql-query"}
FORM = {"Content-Type": "application/x-www-form-urlencoded"}


@pytest.fixture(scope="module")
def url(tmp_path_factory):
    path = tmp_path_factory.mktemp("engine") / "data.ttl"
    path.write_text(DATA)
    with embedded_engine(Settings(data=(str(path),), allow_host=("127.0.0.1",))) as endpoint:
        yield endpoint


@pytest.mark.parametrize(
    "kind", [QueryResultsFormat.JSON, QueryResultsFormat.XML, QueryResultsFormat.TSV], ids=str
)
def test_tables_keep_every_term(url, kind):
    reply = send(url, headers={"Accept": kind.media_type}, query=SELECT)
    assert kind.media_type.startswith(reply.media_type)
    rows = list(parse_query_results(reply.text, kind))
    assert {row["o"] for row in rows[:-1]} == {triple.object for triple in TRIPLES}
    assert isinstance(rows[-1]["o"], BlankNode)
    assert {row["unbound"] for row in rows} == {None}


def test_csv(url):
    header, *rows, blank = csv.reader(io.StringIO(send(url, query=SELECT, output="csv").text))
    assert header == ["o", "unbound"]
    assert sorted(rows) == sorted([triple.object.value, ""] for triple in TRIPLES)
    assert blank[0].startswith("_:")


@pytest.mark.parametrize(
    "name", ["TURTLE", "N_TRIPLES", "RDF_XML", "JSON_LD", "TRIG", "N_QUADS", "N3"]
)
def test_graphs_keep_every_term(url, name):
    kind = getattr(RdfFormat, name)
    reply = send(url, headers={"Accept": kind.media_type}, query="CONSTRUCT WHERE { ?s ?p ?o }")
    assert reply.media_type == kind.media_type
    assert {quad.triple for quad in parse(reply.text, kind)} == TRIPLES


@pytest.mark.parametrize(
    ("accept", "chosen"),
    [
        ("*/*", "application/sparql-results+json"),
        ("image/png", "application/sparql-results+json"),
        ("text/csv;q=0.5, APPLICATION/sparql-results+XML", "application/sparql-results+xml"),
        ("*/*, text/csv", "text/csv"),
        ("text/*, text/csv; q=0", "text/tab-separated-values"),
        ("application/json", "application/json"),
    ],
)
def test_negotiation(url, accept, chosen):
    reply = send(url, headers={"Accept": accept}, query="ASK {}")
    assert (reply.media_type, "true" in reply.text) == (chosen, True)


@pytest.mark.parametrize(
    ("body", "headers"),
    [
        ('\ufeffSELECT ("é" AS ?x)\r\n{}'.encode(), DIRECT),
        (gzip.compress('SELECT ("é" AS ?x) {}'.encode()), DIRECT | {"Content-Encoding": "gzip"}),
        (b'SELECT ("\xe9" AS ?x) {}', {"Content-Type": "Application/SPARQL-Query; charset=latin1"}),
        (b"query=SELECT+(%22%C3%A9%22+AS+?x)+{}", FORM),
    ],
)
def test_ways_to_post(url, body, headers):
    (row,) = parse_query_results(send(url, "POST", body, headers).text, QueryResultsFormat.JSON)
    assert row["x"] == Literal("é")


def test_long_queries(url):
    triples = " ".join(f"?s ?p{n % 2} 'x'@en ." for n in range(300))
    reply = send(url, query=f"ASK {{ {triples} }} #" + "x" * 100_000, output="csv")
    assert reply.text.split() == ["_askResult", "true"]


@pytest.mark.parametrize(
    ("request_", "status", "message"),
    [
        ({}, 400, "exactly one 'query'"),
        ({"query": "SELECT * {\n ?s ?p }"}, 400, "line 2, column 8"),
        ({"query": b"ASK {} #\xff"}, 400, "not valid UTF-8"),
        ({"query": "ASK {}", "timeout": "soon"}, 400, "positive number of seconds"),
        ({"query": "ASK {}", "output": "pdf"}, 406, "json, xml, csv, tsv"),
        ({"query": r'SELECT ("\u0001" AS ?x) {}', "output": "xml"}, 406, "U+0001"),
        ({"query": "ASK " + "{" * 5000 + "}" * 5000}, 422, "too deeply nested"),
        ({"query": "ASK { SERVICE <file:///data.ttl> {} }"}, 403, "<file:///data.ttl>: only http"),
        ({"method": "POST", "body": "update=CLEAR+ALL", "headers": FORM}, 403, "read-only"),
        (
            {"method": "POST", "headers": {"Content-Type": "application/sparql-update"}},
            403,
            "read-only",
        ),
        ({"method": "POST", "body": "CLEAR ALL", "headers": DIRECT}, 403, "read-only"),
        ({"method": "POST", "body": "ASK {}"}, 415, "application/sparql-query"),
    ],
)
def test_refusals(url, request_, status, message):
    reply = send(url, **request_)
    assert (reply.status, reply.media_type) == (status, "text/plain")
    assert message in reply.text


def test_other_paths_point_to_the_endpoint(url):
    reply = send(url.removesuffix("sparql"))
    assert (reply.status, "/sparql" in reply.text) == (404, True)


def test_a_kind_is_remembered_from_one_process_to_the_next(url, site):
    query = f"ASK {{ SERVICE <{site.add('/doc', DATA)}> {{ ?s ?p '01'^^<{XSD_INTEGER}> }} }}"
    assert all("true" in send(url, query=query).text for _ in range(3))
    assert sum("query" in path for path in site.requests) == 1


def test_https_needs_a_trusted_certificate(url, tmp_path, monkeypatch):
    authority, tls = trustme.CA(), ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    authority.issue_cert("127.0.0.1").configure_cert(tls)
    authority.cert_pem.write_to_path(tmp_path / "ca.pem")
    monkeypatch.setenv("SSL_CERT_FILE", str(tmp_path / "ca.pem"))
    with Site(tls) as site, embedded_engine(Settings(allow_host=("127.0.0.1",))) as trusting:
        query = f"ASK {{ SERVICE <{site.add('/doc.ttl', DATA)}> {{ ?s ?p ?o }} }}"
        assert "true" in send(trusting, query=query).text
        reply = send(url, query=query)
    assert (reply.status, "certificate is not trusted" in reply.text) == (502, True)


def test_serve_without_a_backend_answers_on_the_engine(site, tmp_path):
    (tmp_path / "data.ttl").write_text(f"<a> <b> <{site.add('/doc', DATA)}> .")
    with Proxy("--data", tmp_path / "data.ttl", "--allow-host", "127.0.0.1") as proxy:
        query = "SELECT ?o { ?a ?b ?link SERVICE ?link { ?s ?p ?o } FILTER(isIRI(?o)) }"
        reply = send(proxy.url + "/sparql", query=query, output="csv")
        refusals = [
            send(proxy.url + path, "POST", "update=CLEAR+ALL", FORM)
            for path in ("/sparql", "/update")
        ]
    assert reply.text.split() == ["o", "http://example.org/b"]
    assert all("read-only" in refusal.text for refusal in refusals)
