"""Oxigraph's parsers and rdflib's give the same terms, spelled as the document spells them."""

import pytest
import rdflib
from rdflib import Literal
from rdflib.compare import isomorphic

from proxy.web.formats.documents import read_document
from proxy.web.formats.sink import Sink
from proxy.web.store import Dataset
from proxy.web.terms import string, written

BASE = "http://example.org/d/doc"


def read(text, base=BASE):
    return read_document(text.encode(), base, None, media_type="text/turtle").dataset.default


def objects(text, base=BASE):
    terms = (written(o) for _, _, o in read(text, base))
    return [term.replace("http://www.w3.org/2001/XMLSchema#", "") for term in terms]


def rdf_xml(properties, doctype=""):
    return f"""{doctype}<r:RDF xmlns:r="{rdflib.RDF}" xmlns:s="http://schema.org/">
      <r:Description r:about="a">{properties}</r:Description></r:RDF>"""


@pytest.mark.parametrize("start", ["", "{ ?a ?b ?c } => { ?c ?b ?a } ."], ids=["turtle", "n3"])
def test_literals_keep_their_spelling(start):
    values = '+5, 01, # 7\n.5, 0.0000001, 1.50, 1E0, "a"@en-US, "b"@zh-hans, "c"^^x:string'
    assert objects(f"@prefix x: <{rdflib.XSD}> . {start} <a> <b> {values} .") == [
        *('"+5"^^<integer>', '"01"^^<integer>', '".5"^^<decimal>', '"0.0000001"^^<decimal>'),
        *('"1.50"^^<decimal>', '"1E0"^^<double>', '"a"@en-US', '"b"@zh-hans', '"c"'),
    ]


@pytest.mark.parametrize(
    ("value", "expected"),
    [
        ("<x y|z>", "<http://example.org/d/x%20y%7Cz>"),
        ("<http://x/100%>", "<http://x/100%>"),
        ('"a"@abcdefghijk', '"a"@abcdefghijk'),
        (r'"\uD83D\uDE00"', '"😀"'),
        (r'"\uD83D"', '"\ud83d"'),
        (r'"\a"', '"\a"'),
    ],
    ids=ascii,
)
def test_sloppy_turtle_loads(value, expected):
    assert objects(f"<a> <b> {value} .") == [expected]


def test_sloppy_n_quads_load():
    text = r'<a:a> <a:b> "\uD83D" <a:g> .'
    ((name, graph),) = read_document(text.encode(), BASE, None).dataset.named.items()
    assert (str(name), [str(o) for _, _, o in graph]) == ("a:g", ["\ud83d"])


def test_a_base_that_is_no_valid_iri():
    assert objects("<a> <b> <c> .", "http://example.org/100%/[a]") == [
        "<http://example.org/100%/c>"
    ]


def test_a_literal_larger_than_oxigraph_s_buffer():
    ((_, _, value),) = read(f'<a> <b> "{"x" * 17_000_000}" .')
    assert len(value) == 17_000_000


def test_deep_triple_terms_do_not_end_the_process():
    with pytest.raises(ValueError, match="not valid Turtle"):
        read("<a> <b> " + "<<( <a> <b> " * 100_000 + "1" + " )>>" * 100_000 + " .")


def test_blank_nodes_belong_to_their_document():
    (first,), (second,) = read("_:a <b> _:a ."), read("_:a <b> _:a .")
    assert first[0] == first[2] != second[0]


@pytest.mark.parametrize(
    "properties",
    [
        '<s:p xml:lang="en-US"> a\r\nb&#13; </s:p><s:p xml:lang="">c</s:p><s:q> </s:q><s:r/>',
        "<s:p>a<![CDATA[<b>&]]>c<!-- d -->e<?f g?></s:p>",
        "<s:p s:q='a\n\"b\"&#10;'/><s:p r:resource='x y'/>",
        '<s:p r:parseType="Literal">a <b c="1">d</b></s:p>',
        '<s:p r:parseType="Other">a</s:p>',
        '<s:p r:parseType="Collection"><s:A r:about="#b"/><s:A r:nodeID="c"/></s:p>',
        '<s:p r:parseType="Resource"><r:li>1</r:li><r:li r:ID="d">2</r:li></s:p>',
        '<s:p xml:base="sub/" r:resource="x"/>',
        '<s:p xml:base="http://x/o#"><s:A r:ID="b"><s:q r:resource=""/></s:A></s:p>',
        '<s:p resource="b"/>',
        '<s:p r:datatype="&x;integer">01</s:p><s:q>&nested;</s:q>',
    ],
)
def test_rdf_xml_is_read_as_rdflib_reads_it(properties):
    doctype = f"<!DOCTYPE r:RDF [<!ENTITY x '{rdflib.XSD}'><!ENTITY nested '&x;&x;'>]>"
    text, expected = rdf_xml(properties, doctype), Dataset()
    Sink(expected).graph().parse(data=text, format="xml", publicID=BASE)
    ours, theirs = rdflib.Graph(), rdflib.Graph()
    ours += read(text)
    theirs += expected.default
    assert len(ours) > 0 and isomorphic(ours, theirs), ours.serialize(format="nt")


def laughs(levels):
    entities = (f'<!ENTITY e{n + 1} "{f"&e{n};" * 10}">' for n in range(levels))
    return f'<!DOCTYPE r:RDF [<!ENTITY e0 "{"ha" * 50}">{"".join(entities)}]>'


@pytest.mark.parametrize("use", ["<s:p>&e6;</s:p>", '<s:p s:q="&e6;"/>'])
def test_xml_entities_are_bounded(use):
    with pytest.raises(ValueError, match="entities"):
        read(rdf_xml(use, laughs(6)))


def test_xml_entities_that_are_not_used_are_not_expanded():
    assert objects(rdf_xml("<s:p>&e0;</s:p>", laughs(7))) == [f'"{"ha" * 50}"']


def test_the_quick_string_is_rdflib_s_own():
    quick, usual = string("a"), Literal("a")
    assert quick == usual and hash(quick) == hash(usual)
    assert all(getattr(quick, slot) == getattr(usual, slot) for slot in Literal.__slots__)
