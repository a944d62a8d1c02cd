"""How the markup of a web page maps to RDF."""

import pytest

from tests.engine.support import table


@pytest.fixture
def holds(engine, site):
    def check(page, pattern):
        url = site.add("/dir/page.html", page, "text/html")
        query = f"BASE <{url}> SELECT (1 AS ?found) {{ SERVICE <> {{ {pattern} }} }}"
        return len(table(engine, query)) == 1

    return check


def test_microdata(holds):
    page = """<html lang=en><base href="../other/">
      <div itemscope itemtype="https://schema.org/Event" itemid="#e" itemref="late">
        <h1 itemprop="name alternateName"> Mid<b>summer</b> </h1><a itemprop=url href="a b">x</a>
        <time itemprop=startDate datetime=2024-06-23>then</time><data itemprop=size value=7></data>
        <p itemprop=location itemscope><meta itemprop=name content=Riga lang=lv></p>
        <i itemprop="http://example.org/note" lang="">full</i></div>
      <p id=late itemprop=about>referred"""
    assert holds(
        page,
        """<../other/#e> a <https://schema.org/Event> ;
          <https://schema.org/name> "Midsummer"@en ; <https://schema.org/alternateName> ?again ;
          <https://schema.org/url> <../other/a%20b> ; <https://schema.org/size> 7 ;
          <https://schema.org/startDate> "2024-06-23"^^xsd:date ; :note "full" ;
          <https://schema.org/location> [ <https://schema.org/name> "Riga"@lv ] ;
          <https://schema.org/about> "referred"@en""",
    )


def test_microdata_items_that_refer_to_each_other(holds):
    page = """<p id=a itemscope itemprop=x itemref=b itemid=#a></p>
      <p id=b itemscope itemprop=x itemref=a itemid=#b></p>"""
    assert holds(page, "<#a> <#x> <#b> . <#b> <#x> <#a>")


def test_microformats(holds):
    page = """<article class="post h-entry"><a class="u-uid u-url p-name" href="/1">Hello</a>
      <div class="p-location h-adr"><span class=p-locality>Riga</span></div>
      <div class=e-content>Some <b>text</b></div><img class=u-photo src=p.png alt=view>
      <a class=h-card href=//example.org/>Example</a></article>"""
    assert holds(
        page,
        """</1> a mf:h-entry ; mf:name "Hello" ; mf:url </1> ; mf:content "Some text" ;
          mf:photo <p.png> ; mf:location [ a mf:h-adr ; mf:locality "Riga" ] ;
          mf:children [ a mf:h-card ; mf:url : ]""",
    )


def test_classic_microformats(holds):
    assert holds('<p class="vcard"><b class="fn">Example</b>', '[] a mf:h-card ; mf:name "Example"')


def test_rdfa_with_a_relative_base_and_the_predefined_prefixes(holds):
    page = """<base href="/b/"><p about=it typeof=schema:City><a property=schema:url href=x>x</a>
      <span property=schema:size datatype=xsd:integer content=3></span>"""
    assert holds(page, "</b/it> a schema:City ; schema:url </b/x> ; schema:size 3")


@pytest.mark.parametrize(
    "flaw",
    [
        "<p lang='en, de' property=schema:x>x</p>",
        "<a class=h-card rel=schema:x href='http://[website]/'>x</a>",
        "<img class=h-card src='//['><i itemscope itemid='//[' itemtype=a:b></i>",
        "<p prefix='a' typeof='[' property='' datatype=xsd:date content=soon vocab=''>x</p>",
        "<p property=schema:x datatype=rdf:XMLLiteral>a<br>&nbsp;</p><svg><a xlink:href=x>",
        "<time property=schema:x datetime=''></time><base><base href='http://['>",
        "<div>" * 200,
    ],
    ids=range(7),
)
def test_one_flaw_does_not_lose_the_page(holds, flaw):
    page = f"<html lang=en_US><p about=#a property=schema:name>A</p>{flaw}"
    assert holds(page, '<#a> schema:name "A"@en-US')


@pytest.mark.parametrize("context", ["http://schema.org", "https://schema.org/"])
def test_schema_org_needs_no_network(holds, site, context):
    page = f"""<script type="application/ld+json">{{ broken </script>
      <script type="Application/LD+JSON; charset=utf-8">//<![CDATA[
      {{"@context": ["{context}", {{"@language": "en"}}], "@graph": [{{"id": "#a", "type": "City",
        "url": "/riga", "foundingDate": "1201", "name": "Riga,]", "size": 0,}},]}}
      //]]></script>"""
    pattern = """<#a> a schema:City ; schema:url </riga> ; schema:name "Riga,]"@en ;
      schema:foundingDate "1201"^^schema:Date ; schema:size 0"""
    assert holds(page, pattern)
    assert site.requests == ["/dir/page.html"]
