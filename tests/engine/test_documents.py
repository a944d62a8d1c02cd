"""SERVICE on documents, in every format and as servers really send them."""

import gzip
import json

import pytest

from proxy.web.errors import SourceError
from tests.engine.support import Page, redirect, table

NT = '<http://example.org/riga> <http://schema.org/name> "Rīga é" .\n'
TURTLE = '@prefix s: <http://schema.org/> .\n<http://example.org/riga> s:name "Rīga é" .\n'
JSON_LD = '{"@context": "https://schema.org", "@id": "http://example.org/riga", "name": "Rīga é"}'
RDF_XML = """<rdf:RDF xmlns:rdf="http://www.w3.org/1999/02/22-rdf-syntax-ns#"
  xmlns:s="http://schema.org/"><rdf:Description rdf:about="http://example.org/riga">
  <s:name>Rīga é</s:name></rdf:Description></rdf:RDF>"""
RDFA = "<p vocab=http://schema.org/ about=http://example.org/riga><b property=name>Rīga é</b><p>x"
MICRODATA = """<DIV itemscope itemtype=http://schema.org/City itemid=http://example.org/riga>
  <span itemprop=name>Rīga é</span></i><br>"""
FORMATS = {
    "turtle": (TURTLE, "text/turtle"),
    "n-triples": (NT, "application/n-triples"),
    "n3": (TURTLE + '{ ?x s:name "quoted" } => { ?x a s:City } .', "text/n3"),
    "trig": (f"<http://example.org/g> {{ {NT} }}", "application/trig"),
    "n-quads": (NT.replace(" .", " <http://example.org/g> ."), "application/n-quads"),
    "rdf/xml": (RDF_XML, "application/rdf+xml"),
    "json-ld": (JSON_LD, "application/ld+json"),
    "rdfa": (RDFA, "text/html"),
    "xhtml": (
        f'<?xml version="1.0"?>\n<html xmlns="http://www.w3.org/1999/xhtml">{RDFA}',
        "application/xhtml+xml",
    ),
    "script": (
        f'<!doctype html><script type="application/ld+json">{JSON_LD}</script>',
        "text/html",
    ),
    "microdata": (MICRODATA, "text/html"),
}
RIGA = ['<riga> "Rīga é"']
each_format = pytest.mark.parametrize(("text", "media_type"), FORMATS.values(), ids=FORMATS)


def names(engine, url):
    return table(engine, f"SELECT ?s ?name {{ SERVICE <{url}> {{ ?s schema:name ?name }} }}")


@each_format
def test_any_label(engine, site, text, media_type):
    labels = [media_type, None, "text/plain", "application/octet-stream", "text/html"]
    for label in [*labels, "text/turtle", "application/rdf+xml", "application/json"]:
        assert names(engine, site.add("/doc", text, label)) == RIGA, label


@each_format
def test_any_encoding(engine, site, text, media_type):
    variants = [
        Page(text.encode("utf-8-sig"), media_type),
        Page(text.encode("utf-16"), media_type),
        Page(text.encode("utf-16-be"), f"{media_type}; charset=UTF-16BE"),
        Page(text.encode("cp1257"), f'{media_type.upper()}; Charset="windows-1257"'),
        Page(text, f"{media_type}; charset=ISO-8859-1"),
        Page(text, f"{media_type}; charset=nonsense"),
        Page("\r\n" + text.replace("\n", "\r\n"), media_type),
        Page(gzip.compress(text.encode()), media_type, headers={"Content-Encoding": "gzip"}),
        Page(gzip.compress(text.encode()), "application/gzip"),
    ]
    for page in variants:
        site.pages["/doc"] = page
        assert names(engine, site.url + "/doc") == RIGA, page


@pytest.mark.parametrize(
    "text",
    ['<?xml version="1.0" encoding="windows-1257"?>' + RDF_XML, "<meta charset=cp1257>" + RDFA],
)
def test_a_charset_declared_inside(engine, site, text):
    assert names(engine, site.add("/doc", text.encode("cp1257"), "text/plain")) == RIGA


def test_negotiation_redirects_and_the_final_base(engine, site):
    site.pages["/id/riga"] = lambda request: redirect(
        "../data/riga" if request.headers["Accept"].startswith("text/turtle") else "/none", 303
    )
    site.add("/data/riga", '<#it> <http://schema.org/name> "Riga" .')
    assert names(engine, site.url + "/id/riga#it") == [f'<{site.url}/data/riga#it> "Riga"']


def test_named_graphs_can_be_asked_for_too(engine, site):
    url = site.add("/doc.trig", *FORMATS["trig"])
    assert table(engine, f"SELECT ?g {{ SERVICE <{url}> {{ GRAPH ?g {{ ?s ?p ?o }} }} }}") == [
        "<g>"
    ]


def test_from_fetches(engine, site):
    url = site.add("/doc", TURTLE)
    query = f"SELECT ?g FROM <{url}> FROM NAMED <{url}> {{ ?s ?p ?o GRAPH ?g {{ ?s ?p ?o }} }}"
    assert table(engine, query) == [f"<{url}>"]
    assert site.requests == ["/doc"]


@pytest.mark.parametrize(
    ("body", "media_type", "message"),
    [
        (TURTLE + "s:a s:b .", "text/turtle", "not valid Turtle: line 3"),
        (TURTLE + "s:a s:b .", "text/html", "not valid Turtle: line 3"),
        (RDF_XML[:-5], "application/rdf+xml", "not valid RDF/XML"),
        (JSON_LD[:-1], "application/ld+json", "not valid JSON-LD"),
        ('{"name": "Riga"}', "application/json", "plain JSON"),
        (b"\x89PNG\r\n", "image/png", "byte 0x89"),
        (gzip.compress(NT.encode())[:-9], "application/gzip", "broken gzip"),
    ],
)
def test_a_broken_document_is_an_error_that_names_it(engine, site, body, media_type, message):
    url = site.add("/doc", body, media_type)
    with pytest.raises(SourceError, match=f"SERVICE <{url}>: .*{message}"):
        names(engine, url)


def test_json_ld_contexts_are_fetched_once_from_wherever_they_are_named(engine, site):
    site.add("/c/name", json.dumps({"@context": {"title": "http://schema.org/name"}}))
    site.add("/c/outer", json.dumps({"@context": ["name"]}))
    scoped = {"part": {"@id": "http://example.org/part", "@context": "/c/name"}}
    node = {"@id": "http://example.org/riga", "title": "Rīga é"}
    link = {"Link": '</c/name>; rel="http://www.w3.org/ns/json-ld#context"'}
    for document, headers in [
        ([{"@context": "c/outer", **node}, {"@context": "c/name"}], {}),
        ({"@context": {"@import": "c/name"}, **node}, {}),
        ({"@context": scoped, "part": node}, {}),
        (node, link),
    ]:
        site.requests.clear()
        url = site.add("/doc.json", json.dumps(document), "application/json", headers=headers)
        assert names(engine, url) == RIGA
        assert site.requests.count("/c/name") == 1


def test_contexts_that_include_each_other(engine, site):
    url = site.add("/loop.jsonld", '{"@context": "loop.jsonld"}')
    with pytest.raises(SourceError, match="include each other"):
        names(engine, url)


def test_xml_may_have_entities_of_its_own(engine, site):
    text = '<!DOCTYPE rdf:RDF [<!ENTITY e "http://example.org/">]>' + RDF_XML.replace(
        '"http://example.org/', '"&e;'
    )
    assert names(engine, site.add("/ontology.owl", text)) == RIGA
