"""In front of the embedded engine, which also fetches FROM and reads a document's SERVICE."""

import pytest

from tests.server.wire import ask
from tests.support.proxy import Proxy


@pytest.fixture(scope="module")
def engine(shared_web, tmp_path_factory):
    data = tmp_path_factory.mktemp("engine") / "data.trig"
    data.write_text(f"<{shared_web.far.url}/own> {{ <a:s> <a:p> 'own' }}")
    flags = ("--allow-host", "127.0.0.1", "--allow-service", shared_web.listed)
    with Proxy("--data", data, *flags) as proxy:
        yield proxy


def run(engine, web, query):
    query = query.replace("FAR", web.far.url).replace("LISTED", web.listed)
    return ask(engine, query, path="/sparql", output="csv")


@pytest.mark.parametrize(
    ("query", "value"),
    [
        ("SELECT ?o { SERVICE <LISTED/a.ttl> { ?s ?p ?o } }", "fetched"),
        ("SELECT ?o { \\u0053ERVICE <LISTED/a.ttl> { ?s ?p ?o } }", "fetched"),
        ("SELECT ?o { VALUES ?v { <LISTED/a.ttl> } SERVICE ?v { ?s ?p ?o } }", "fetched"),
        ("SELECT ?o FROM <LISTED/a.ttl> { ?s ?p ?o }", "fetched"),
        ("SELECT ?o FROM <FAR/own> { ?s ?p ?o }", "own"),
    ],
)
def test_listed_sources_and_local_graphs_are_read(engine, web, query, value):
    assert run(engine, web, query).text.split() == ["o", value]
    assert web.far.seen == []


@pytest.mark.parametrize(
    "query",
    [
        "ASK { SERVICE SILENT <FAR/a.ttl> { ?s ?p ?o } }",
        "ASK { \\u0053ERVICE <FAR/a.ttl> { ?s ?p ?o } }",
        "ASK FROM <FAR/a.ttl> {}",
        "ASK FROM NAMED <FAR/a.ttl> {}",
        "ASK { SERVICE <LISTED/a.ttl> { SERVICE <FAR/a.ttl> { ?s ?p ?o } } }",
        "ASK { SERVICE <LISTED/a.ttl> { BIND(<FAR/a.ttl> AS ?v) SERVICE ?v { ?s ?p ?o } } }",
        "PREFIX SERVICE: <a:> PREFIX : <FAR/> ASK { SERVICE:a.ttl { ?s ?p ?o } }",
    ],
)
def test_nothing_else_is_fetched(engine, web, query):
    answer = run(engine, web, query)
    assert (answer.status, web.far.seen) == (403, [])
    assert f"<{web.far.url}/a.ttl>" in answer.text
