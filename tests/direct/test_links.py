"""`SERVICE ?e` under `--direct`: wherever its value comes from, and whatever that value is."""

import pytest

from tests.direct.conftest import DIRECT
from tests.direct.support import fresh, request, values
from tests.execution.conftest import TURTLE
from tests.support.federation import PREFIX, ask, load, update
from tests.support.proxy import Proxy

LABELS = [f":x{n} :label 'label {n}' ." for n in range(0, 8, 2)]
CALL = "SERVICE SILENT ?e { ?x :label ?l }"
LINKS = "?s :ref ?x ; :at ?e"
SHAPES = {
    "read by a FILTER": f"{{ {LINKS} OPTIONAL {{ FILTER(isIRI(?e)) {CALL} }} }}",
    "read by an EXISTS": f"{{ {LINKS} OPTIONAL {{ FILTER EXISTS {{ [] :at ?e }} {CALL} }} }}",
    "hidden by a sub-select": f"""{{ {LINKS}
        OPTIONAL {{ {{ SELECT ?s {{ ?s :at ?e }} ORDER BY ?e }} {CALL} }} }}""",
    "shown by a sub-select": f"{{ ?s :ref ?x {{ SELECT ?s (?a AS ?e) {{ ?s :at ?a }} }} {CALL} }}",
    "bound twice": f"{{ {LINKS} OPTIONAL {{ ?s :at ?e {CALL} }} }}",
    "in SELECT *": f"{{ {LINKS} {{ SELECT * {{ {CALL} }} }} }}",
    "in LATERAL": f"{{ {LINKS} LATERAL {{ {CALL} }} }}",
    "in a lateral slice": f"{{ {LINKS} LATERAL {{ SELECT ?e ?x ?l {{ {CALL} }} LIMIT 1 }} }}",
    "later VALUES": f"{{ ?s :ref ?x {CALL} VALUES (?e ?n) {{ (<A> 1) (<A> 2) }} }}",
    "trailing VALUES": f"{{ {CALL} }} VALUES ?e {{ <A> }}",
}
NAME = "?s :page ?page SERVICE ?page { ?x :name ?name }"
IMPORT = f"INSERT {{ ?s :imported ?name }} WHERE {{ {NAME} }}"


@pytest.mark.parametrize("shape", SHAPES)
def test_a_document_gives_what_an_endpoint_gives_on_fuseki(proxy, site, source, endpoint, shape):
    def answer(server, url):
        load(endpoint, TURTLE + " ".join(f":s{n} :ref :x{n} ; :at <{url}> ." for n in range(8)))
        got = ask(server, f"{PREFIX} SELECT * {SHAPES[shape]}".replace("<A>", f"<{url}>"))
        return got.columns, sorted(repr(row).replace(url, "") for row in got.rows.elements())

    things = source(LABELS)
    expected = answer(endpoint, things.url)
    assert answer(proxy.url + "/ds", things.url) == expected
    document = site.add(fresh("a.ttl"), TURTLE + " ".join(LABELS))
    assert answer(proxy.url + "/ds", document) == expected
    assert "label 2" in repr(expected)


@pytest.fixture
def link(site, endpoint):
    """Fuseki's data gets one more link, between two good ones."""

    def link(statement):
        good = site.add(fresh("good"), TURTLE + "<#it> :name 'good' .")
        load(endpoint, f"{TURTLE} :a :page <{good}> . {statement} :c :page <{good}> .")

    return link


@pytest.mark.parametrize(
    ("written", "requested"),
    [("Köln", "K%C3%B6ln"), ("a%28b%29", "a(b)")],
)
def test_a_page_speaks_of_itself_as_the_link_spells_it(proxy, site, link, written, requested):
    folder = fresh("")
    site.add(folder + requested, TURTLE + "<#it> :name 'odd' .")
    link(f":b :page <{(thing := f'{site.url}{folder}{written}#it')}> .")
    assert thing in values(proxy, f"SELECT * {{ {NAME} }}", "x")


def test_a_link_that_could_not_be_written_in_a_query(proxy, site, link):
    link(f""":b :page <{site.add(fresh("a"), TURTLE + "[] :name 'odd' .")}?b=c|d> .""")
    assert values(proxy, f"SELECT * {{ {NAME} }}", "name") == ["good", "good", "odd"]


@pytest.mark.parametrize(
    ("term", "cause"),
    [
        ("<mailto:anna@localhost>", "<mailto:anna@localhost>: only http and https"),
        ("'http://localhost/text'", 'not bound: "http://localhost/text"'),
        ("<SITE/forbidden>", "/forbidden answered"),
    ],
)
def test_the_error_names_the_link_that_fails(fuseki, proxy, site, link, term, cause):
    site.add("/forbidden", "no robots", "text/plain", 403)
    link(f":b :page {term.replace('SITE', site.url)} .")
    query = request(proxy, f"SELECT * {{ {NAME} }} ORDER BY ?s")
    status, _, body = update(proxy.url + "/ds", IMPORT)
    assert min(query.status, status) >= 400
    assert cause in query.text and cause in body
    assert "--direct" not in query.text + body
    assert values(fuseki, "SELECT * { ?s :imported ?name }", "name") == []


@pytest.mark.parametrize("links", ["<BAD>", "<BAD> <PAGE>", "<PAGE> <BAD>"])
@pytest.mark.parametrize("bad", ["mailto:anna@localhost", "urn:isbn:1"])
def test_a_link_off_the_web_is_named_wherever_it_stands(proxy, site, links, bad):
    page = site.add(fresh("a"), TURTLE + "<#it> :name 'good' .")
    links = links.replace("BAD", bad).replace("PAGE", page)
    group = f"{{ VALUES ?page {{ {links} }} SERVICE ?page {{ ?x :name ?name }} }}"
    said = f"sparql-proxy: SERVICE <{bad}>: only http and https URLs are fetched\n"
    query = request(proxy, f"SELECT * {group} ORDER BY ?name")
    status, _, body = update(proxy.url + "/ds", f"INSERT {{}} WHERE {group}")
    assert (query.text, body) == (said, said)
    assert query.status == status >= 400


def test_a_silent_link_is_not_blamed_for_the_failure_of_another(proxy, site):
    page = site.add(fresh("a"), TURTLE + "<#it> :name 'good' .")
    group = f"""{{ VALUES (?page ?mail) {{ (<{page}> <mailto:anna@localhost>) }}
        SERVICE ?page {{ ?x :name ?name }} SERVICE SILENT ?mail {{ ?x :age ?age }}
        SERVICE ?missing {{ ?x :city ?city }} }}"""
    assert "not bound: ?missing" in request(proxy, f"SELECT * {group} ORDER BY ?name").text
    assert "not bound: ?missing" in update(proxy.url + "/ds", f"INSERT {{}} WHERE {group}")[2]


def test_the_error_for_a_missing_link_has_the_clients_variable(proxy, link):
    link(":b :other 1 .")
    group = "{ VALUES ?s { :a :b } OPTIONAL { ?s :page ?page } SERVICE ?page { ?x :name ?name } }"
    assert "not bound: ?page" in request(proxy, f"SELECT * {group} ORDER BY ?s").text
    assert "not bound: ?page" in update(proxy.url + "/ds", f"INSERT {{}} WHERE {group}")[2]


@pytest.mark.parametrize("ending", ["", ";", "; PREFIX p: <http://p/> BASE <http://b/>", "# end"])
def test_operations_see_what_those_before_them_wrote(fuseki, proxy, site, endpoint, ending):
    page = site.add(fresh("a"), TURTLE + "<#it> :name 'new' .")
    text = f"""INSERT DATA {{ GRAPH :g {{ :a :page <{page}> ; :imported 'old' }} }} ;
        WITH :g DELETE {{ ?s :imported ?old }} INSERT {{ ?s :imported ?name }}
        WHERE {{ {NAME} OPTIONAL {{ ?s :imported ?old }} }} ;
        INSERT {{ ?s :copied ?name }} USING :g WHERE {{ {NAME} }} {ending}"""
    assert update(proxy.url + "/ds", text)[0] == 204
    assert values(fuseki, "SELECT * { GRAPH :g { ?s :imported ?name } }", "name") == ["new"]
    assert values(fuseki, "SELECT * { ?s :copied ?name }", "name") == ["new"]
    assert len(site.requests) == 1


def test_a_limit_that_only_the_real_run_meets_undoes_the_update(fuseki, site, link):
    link("")
    pages = (site.add(fresh("a"), TURTLE + "<#it> :name 'new' .") for _ in range(4))
    links = " ".join(f":b :page <{page}> ." for page in pages)
    text = f"INSERT DATA {{ {links} }} ; {IMPORT.replace('SERVICE', 'SERVICE SILENT')}"
    with Proxy("--backend", fuseki.url, *DIRECT, "--fetch-max-documents", 3) as small:
        status, header, body = update(small.url + "/ds", text)
    assert (status, "rehearsed" in header, "--fetch-max-documents" in body) == (422, True, True)
    assert values(fuseki, "SELECT * { :b ?p ?o }", "o") == []
