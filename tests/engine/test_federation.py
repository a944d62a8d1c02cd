"""SERVICE: which requests it makes, in what order, and what a failure does."""

import threading
import time
from urllib.parse import parse_qs

import pytest

from proxy.engine.errors import BadQuery
from proxy.web.errors import LimitExceeded, SourceError
from tests.engine.support import PREFIXES, Page, engine_with, redirect, send, table
from tests.support.environment import free_port
from tests.support.sources import Source

YES = '{"head": {}, "boolean": true}'
ROW = (
    '{"head": {"vars": ["o"]}, "results": {"bindings": [{"o": {"type": "literal", "value": "x"}}]}}'
)
ONE = "<http://example.org/s> <http://example.org/p> 'x' ."


@pytest.fixture
def source():
    with Source(PREFIXES + " ".join(f":s{n} :p 'v{n}' ." for n in range(500))) as running:
        yield running


def selects(source):
    return [query for query in source.queries if "SELECT" in query]


def values(name, terms):
    return f"VALUES ?{name} {{ {' '.join(terms)} }}"


def endpoint(result=ROW, **options):
    def page(request):
        is_ask = "ASK" in request.path or b"ASK" in request.body
        return Page(YES) if is_ask else Page(result, **options)

    return page


def test_bindings_go_in_values_blocks_and_each_only_once(engine, source):
    subjects = values("s", [f":s{n}" for n in range(450)] * 2)
    rows = table(engine, f"SELECT ?o {{ {subjects} SERVICE <{source.url}> {{ ?s :p ?o }} }}")
    assert rows == [f'"v{n}"' for n in range(450)] * 2
    assert sorted(query.count("<http://example.org/s") for query in selects(source)) == [
        50,
        200,
        200,
    ]


def test_optional_service_is_one_call_too(engine, source):
    pattern = f"{values('s', [':s1', ':no'])} OPTIONAL {{ SERVICE <{source.url}> {{ ?s :p ?o }} }}"
    assert table(engine, f"SELECT * {{ {pattern} }}") == ['<s1> "v1"', "<no> "]
    assert len(selects(source)) == 1


def test_services_run_in_the_written_order(engine, source):
    wide, narrow = (f"SERVICE <{source.url}> {{ ?s :p {o} }}" for o in ("?o", "'v7'"))
    for pattern, calls in ((f"{narrow} {wide}", 2), (f"{wide} {narrow}", 4)):
        source.queries.clear()
        assert table(engine, f"SELECT ?s ?o {{ {pattern} }}") == ['<s7> "v7"']
        assert len(selects(source)) == calls
        assert "VALUES" not in selects(source)[0]


def test_text_in_a_binding_stays_text(engine, source):
    awkward = r'"\") } \\u0022 \n#"'
    source.load(PREFIXES + f":s :p {awkward} . :t :p 1 .")
    pattern = f"{values('o', [awkward])} SERVICE <{source.url}> {{ ?s :p ?o }}"
    assert table(engine, f"SELECT ?s {{ {pattern} }}") == ["<s>"]


def test_a_blank_node_is_no_wildcard(engine, source):
    pattern = f"BIND(BNODE() AS ?s) SERVICE <{source.url}> {{ ?s :p ?o }}"
    assert table(engine, f"SELECT * {{ {pattern} }}") == []


def test_an_endpoint_runs_functions_that_the_engine_lacks(engine, site):
    site.pages["/sparql"] = endpoint()
    pattern = f"SERVICE <{site.url}/sparql> {{ ?s ?p ?o FILTER(:theirs(?o)) }}"
    assert table(engine, f"SELECT ?o {{ {pattern} }}") == ['"x"']


def test_an_endpoint_gets_each_key_once_whatever_its_filter_reads(engine, source):
    pattern = f"""VALUES ?s {{ :s1 :s2 }} {{ BIND(1 AS ?x) }} UNION {{ BIND(BNODE() AS ?x) }}
        SERVICE <{source.url}> {{ ?s :p ?o FILTER(!BOUND(?x)) }}"""
    assert sorted(table(engine, f"SELECT ?o {{ {pattern} }}")) == ['"v1"', '"v1"', '"v2"', '"v2"']
    assert [query.count("<http://example.org/s") for query in selects(source)] == [2]


def test_the_optimizers_probe_works_on_both_kinds(engine, source, site):
    for url, count in ((source.url, 100), (site.add("/doc", ONE), 1)):
        probe = f"""SELECT * {{ SERVICE <{url}> {{ SELECT (COUNT(DISTINCT ?s) AS ?n) {{
            {{ SELECT * {{ ?s :p ?o FILTER(!isBlank(?s)) }} LIMIT 100 }} }} }} }}"""
        assert table(engine, probe) == [f'"{count}"^^<xsd:integer>']


def test_the_kind_of_an_iri_is_remembered_but_not_its_data(engine, source, site):
    for text in ("x", "y"):
        url = site.add("/doc", ONE.replace("'x'", f"'{text}'"))
        pattern = f"SERVICE <{url}> {{ ?s ?p ?o }} SERVICE <{source.url}> {{ :s1 :p [] }}"
        assert table(engine, f"SELECT ?o {{ {pattern} }}") == [f'"{text}"']
    assert [path.partition("=")[0] for path in site.requests] == ["/doc?query", "/doc", "/doc"]
    assert source.queries.count("ASK {}") == 1


def test_a_document_is_fetched_once_per_query(engine, site):
    url = site.add("/doc", "<#a> <#p> [] . <#b> <#p> [] .")
    pattern = f"""VALUES ?s {{ <{url}#a> <{url}#b> }} SERVICE ?s {{ ?s ?p ?blank }}
        SERVICE <{url}#> {{ ?same ?p ?blank }} FILTER EXISTS {{ SERVICE ?s {{ ?s ?p ?blank }} }}"""
    assert table(engine, f"SELECT ?same {{ {pattern} }}") == [f"<{url}#a>", f"<{url}#b>"]
    assert site.requests == ["/doc"]


def test_links_are_fetched_together_within_the_limit_per_host(site):
    together, open_now, peaks = threading.Barrier(3, timeout=30), [], []

    def gate():
        open_now.append(1)
        together.wait()
        time.sleep(0.02)
        peaks.append(len(open_now))
        open_now.pop()

    links = values("u", [f"<{site.add(f'/{n}', ONE, gate=gate)}>" for n in range(12)])
    query = f"SELECT ?o {{ {links} SERVICE ?u {{ ?s ?p ?o }} }}"
    assert table(engine_with(fetch_per_host=3), query) == ['"x"'] * 12
    assert max(peaks) == 3
    assert len(site.requests) == 12


def test_a_limit_or_a_filter_spares_documents(engine, site):
    links = values("u", [f"<{site.add(f'/{n}', ONE)}>" for n in range(100)])
    pattern = f"{links} SERVICE ?u {{ ?s ?p ?o }}"
    assert table(engine, f"SELECT ?o {{ {pattern} FILTER(STRENDS(STR(?u), '/7')) }}") == ['"x"']
    assert site.requests == ["/7"]
    assert len(table(engine, f"SELECT ?o {{ {pattern} }} LIMIT 2")) == 2
    assert len(site.requests) < 20


@pytest.mark.parametrize(
    "without_query",
    [
        Page("No query", "text/plain", 400),
        Page("<html><meta property=og:title content=Form><form></form>", "text/html"),
        Page("[] a <http://www.w3.org/ns/sparql-service-description#Service> ."),
    ],
)
def test_an_endpoint_found_at_run_time_is_recognised(engine, site, without_query):
    site.pages["/ds"] = lambda request: (
        endpoint()(request) if "?" in request.path else without_query
    )
    pattern = f"BIND(<{site.url}/ds> AS ?u) OPTIONAL {{ SERVICE ?u {{ ?s ?p ?o }} }}"
    assert table(engine, f"SELECT ?o {{ {pattern} }}") == ['"x"']


def test_a_busy_endpoint_is_not_taken_for_an_empty_page(engine, site):
    site.pages["/ds"] = lambda request: Page(
        "<html><form>", "text/html", 503 if "?" in request.path else 200
    )
    query = f"SELECT ?o {{ SERVICE <{site.url}/ds> {{ ?s ?p ?o }} }}"
    with pytest.raises(SourceError, match="HTTP 503"):
        table(engine, query)
    site.pages["/ds"] = endpoint()
    assert table(engine, query) == ['"x"']


def test_an_endpoint_that_moved_takes_only_post_and_answers_in_xml(engine, site):
    xml = """<sparql xmlns="http://www.w3.org/2005/sparql-results#"><head/><results><result>
      <binding name="o"><literal xml:lang="lv">ā</literal></binding></result></results></sparql>"""
    site.pages["/old"] = redirect("/new", 301)

    def post_only(request):
        if "query" not in parse_qs(request.body.decode()):
            return Page(status=405)
        return endpoint(xml, media_type="text/plain")(request)

    site.pages["/new"] = post_only
    assert table(engine, f"SELECT ?o {{ SERVICE <{site.url}/old> {{ ?s ?p ?o }} }}") == ['"ā"@lv']


@pytest.mark.parametrize(
    ("page", "message"),
    [
        (Page("Gone for good", "text/plain", 410), "HTTP 410: Gone for good"),
        (Page(ONE, headers={"Content-Length": 9999}), "the request failed"),
        (redirect("/source"), "more than 10 redirects"),
        (endpoint(status=500), "HTTP 500"),
        (endpoint(ROW[:-9]), "not a whole SPARQL result"),
        (endpoint(YES), "not a whole SPARQL result"),
        (None, "cannot connect"),
    ],
)
def test_a_failure_names_its_source_unless_silent(engine, site, page, message):
    site.pages["/source"] = page
    url = f"{site.url}/source" if page else f"http://127.0.0.1:{free_port()}/"
    query = f"SELECT ?s ?o {{ VALUES ?s {{ :a :b }} SERVICE SILENT <{url}> {{ ?s ?p ?o }} }}"
    assert table(engine, query) == ["<a> ", "<b> "]
    with pytest.raises(SourceError, match=f"SERVICE <{url}>: .*{message}"):
        table(engine, query.replace("SILENT", ""))


def test_silent_keeps_the_sources_that_work(engine, site):
    links = values("u", [f"<{site.add('/good', ONE)}>", f"<{site.url}/bad>", "'text'", "UNDEF"])
    rows = table(engine, f"SELECT ?o {{ {links} SERVICE SILENT ?u {{ ?s ?p ?o }} }}")
    assert rows == ['"x"', "", "", ""]


def test_an_unbound_service_variable_is_an_error(engine):
    with pytest.raises(BadQuery, match=r"SERVICE \?u: nothing before it binds"):
        table(engine, "SELECT * { SERVICE ?u { ?s ?p ?o } }")


def test_silent_does_not_hide_the_limit_on_documents(site):
    links = values("u", [f"<{site.add(f'/{n}', ONE)}>" for n in range(10)])
    query = f"SELECT * {{ {links} SERVICE SILENT ?u {{ ?s ?p ?o }} }}"
    with pytest.raises(LimitExceeded, match="more than 3 documents"):
        table(engine_with(fetch_max_documents=3), query)
    assert len(site.requests) <= 3
    assert len(table(engine_with(fetch_max_documents=10), query)) == 10


def test_a_silent_failure_under_minus_removes_nothing(engine, site):
    pattern = (
        f"VALUES ?s {{ :s :t }} MINUS {{ SERVICE SILENT <{site.url}/doc.ttl> {{ ?s ?p ?o }} }}"
    )
    assert table(engine, f"SELECT ?s {{ {pattern} }}") == ["<s>", "<t>"]
    site.add("/doc.ttl", ONE)
    assert table(engine, f"SELECT ?s {{ {pattern} }}") == ["<t>"]


def test_iris_that_redirect_to_one_document_share_it(engine, site):
    site.add("/vocabulary", "[] <p> 1 .")
    site.pages |= {f"/term/{n}": redirect("/vocabulary", 303) for n in range(8)}
    links = values("u", [f"<{site.url}/term/{n}>" for n in range(8)])
    assert len(table(engine, f"SELECT DISTINCT ?s {{ {links} SERVICE ?u {{ ?s ?p ?o }} }}")) == 1
    assert site.requests.count("/vocabulary") == 1


def test_a_real_fuseki_as_an_endpoint_and_as_a_document(engine, fuseki):
    data = PREFIXES + " ".join(f":s{n} :p {n} ." for n in range(300))
    stored = send(fuseki.url + "/ds", "PUT", data, {"Content-Type": "application/trig"})
    assert stored.status < 300
    subjects = values("s", [f":s{n}" for n in range(50, 999)])
    for path in (
        "/ds",
        "/ds/sparql",
        "/ds/data?default",
        "/ds?query=CONSTRUCT+WHERE%7B?s+?p+?o%7D",
    ):
        pattern = f"{subjects} SERVICE <{fuseki.url}{path}> {{ ?s :p ?o }}"
        assert len(table(engine, f"SELECT ?o {{ {pattern} }}")) == 250, path
