"""Every form of request, in front of a real Fuseki."""

import gzip
import json
import zlib
from urllib.parse import quote, urlencode

import pytest

from proxy.cli import main
from tests.allow_service.conftest import rows
from tests.server.wire import DIRECT, FORM, Recorder, ask, eventually, send
from tests.support.proxy import Proxy

UPDATE = {"Content-Type": "application/sparql-update"}
GZIP = {"Content-Encoding": "gzip"}
LATIN_1 = {"Content-Type": FORM["Content-Type"] + "; charset=ISO-8859-1"}


def form(**fields):
    return urlencode(fields).encode()


def all_escaped(text):
    return "".join(f"%{byte:02x}" for byte in text.encode())


def texts(url):
    return f"ASK {{ SERVICE <{url}> {{ ?s ?p ?o }} }}", f"LOAD <{url}>"


# From a query and an update to a request that Fuseki runs.
RUN = {
    "get": lambda q, u: ("GET", f"/ds?query={quote(q)}"),
    "escaped name": lambda q, u: ("GET", f"/ds?%71uery={all_escaped(q)}"),
    "post without a body": lambda q, u: ("POST", f"/ds?query={quote(q)}"),
    "form": lambda q, u: ("POST", "/ds", FORM, form(query=q)),
    "latin-1": lambda q, u: ("POST", "/ds", LATIN_1, form(query=q) + b"%23%E9"),
    "direct": lambda q, u: ("POST", "/ds", DIRECT, q.encode()),
    "off": lambda q, u: ("POST", "/ds", DIRECT | {"SPARQL-Proxy": "off"}, q.encode()),
    "not utf-8": lambda q, u: ("POST", "/ds", DIRECT, q.encode() + b"#\xff"),
    "body and url": lambda q, u: ("POST", "/ds?query=ASK%7B%7D", DIRECT, q.encode()),
    "gzip": lambda q, u: ("POST", "/ds", DIRECT | GZIP, gzip.compress(q.encode())),
    "long query": lambda q, u: ("POST", "/ds", DIRECT, b" " * 900_000 + q.encode()),
    "update": lambda q, u: ("POST", "/ds", UPDATE, u.encode()),
    "update form": lambda q, u: ("POST", "/ds", FORM, f"update={all_escaped(u)}".encode()),
    "request=": lambda q, u: ("POST", "/ds", FORM, form(request=u)),
    "update in url": lambda q, u: ("POST", f"/ds?update={quote(u)}"),
    "update beside query": lambda q, u: ("POST", "/ds/update", FORM, form(query="a", update=u)),
    "patch": lambda q, u: ("PATCH", "/ds", UPDATE, u.encode()),
    "no type": lambda q, u: ("POST", "/ds/update", {}, u.encode()),
    "odd type": lambda q, u: (
        *("POST", "/ds/update"),
        *({"Content-Type": "APPLICATION / sparql-update;a=b"}, u.encode()),
    ),
    "chunks": lambda q, u: ("POST", "/ds", UPDATE, [bytes([byte]) for byte in u.encode()]),
    "gzip members": lambda q, u: (
        *("POST", "/ds", UPDATE | GZIP),
        gzip.compress(u[:2].encode()) + gzip.compress(u[2:].encode()),
    ),
    "long update": lambda q, u: ("POST", "/ds", UPDATE, b" " * 900_000 + u.encode()),
}
# The proxy cannot be sure what these hold.
UNREADABLE = {
    "too long": lambda q, u: ("POST", "/ds", UPDATE, [b" " * 1_100_000, u.encode()]),
    "too long form": lambda q, u: (
        *("POST", "/ds", FORM),
        b"update=" + b"+" * 1_100_000 + all_escaped(u).encode(),
    ),
    "too long inflated": lambda q, u: (
        *("POST", "/ds", UPDATE | GZIP),
        gzip.compress(b" " * 3_000_000 + u.encode()),
    ),
    "many queries": lambda q, u: ("POST", "/ds", FORM, b"query=&" * 9 + form(query=q)),
    "false gzip": lambda q, u: ("POST", "/ds", FORM | GZIP, form(query=q)),
    "gzip and more": lambda q, u: ("POST", "/ds", UPDATE | GZIP, gzip.compress(u.encode()) + b"!!"),
    "false charset": lambda q, u: (
        *("POST", "/ds"),
        *({"Content-Type": "application/sparql-query;charset=utf-16"}, q.encode()),
    ),
    "type dropped on the way": lambda q, u: (
        *("POST", "/ds/update"),
        *({"Content-Type": "text/turtle", "Connection": "Content-Type"}, u.encode()),
    ),
}
# Another backend, or another version, may run these.
OTHERS = {
    "head": lambda q, u: ("HEAD", f"/ds?query={quote(q)}"),
    "QUERY": lambda q, u: ("QUERY", "/ds", DIRECT, q.encode()),
    "put": lambda q, u: ("PUT", "/ds", FORM, form(update=u)),
    "get with a body": lambda q, u: ("GET", "/ds", FORM, form(query=q)),
    "two queries": lambda q, u: ("GET", f"/ds?query=ASK%7B%7D&query={quote(q)}"),
    "two updates": lambda q, u: ("POST", "/ds", FORM, b"update=&" + form(update=u)),
    "update as query": lambda q, u: ("GET", f"/ds?query={quote(u)}"),
    "beside an upload": lambda q, u: (
        *("POST", f"/ds?query={quote(q)}"),
        *({"Content-Type": "text/turtle"}, b"#"),
    ),
    "%u": lambda q, u: ("GET", f"/ds?query={quote(q).replace('S', '%u0053')}"),
    "many fields": lambda q, u: ("POST", "/ds", FORM, b"a&" * 20_000 + form(query=q)),
    "deflate": lambda q, u: (
        *("POST", "/ds"),
        *(UPDATE | {"Content-Encoding": "deflate"}, zlib.compress(u.encode())),
    ),
    "gzip form": lambda q, u: ("POST", "/ds", FORM | GZIP, gzip.compress(form(query=q))),
    "form within gzip's header": lambda q, u: (
        *("POST", "/ds", LATIN_1 | GZIP),
        b"\x1f\x8b\x08\x08\0\0\0\0\0\0&" + form(query=q) + b"&\0" + gzip.compress(b"a")[10:],
    ),
    "brotli": lambda q, u: ("POST", "/ds", UPDATE | {"Content-Encoding": "br"}, b"\x0b\x01"),
    "ebcdic": lambda q, u: (
        *("POST", "/ds", {"Content-Type": FORM["Content-Type"] + ";charset=cp037"}),
        urlencode({"query": q}, encoding="cp037").encode(),
    ),
    "explain": lambda q, u: ("GET", f"/_proxy/explain?endpoint=/ds&query={quote(q)}"),
    "analyze": lambda q, u: ("POST", "/_proxy/explain?analyze=true", DIRECT, q.encode()),
}


@pytest.mark.parametrize("name", RUN)
def test_each_form_reaches_a_listed_url_and_no_other(guarded, web, name):
    assert send(guarded, *RUN[name](*texts(web.listed))).status < 300
    assert web.take_calls() == (1, 0)
    answer = send(guarded, *RUN[name](*texts(web.far.url)))
    assert (answer.status, web.take_calls()) == (403, (0, 0))
    assert f"<{web.far.url}> is outside --allow-service" in answer.text


@pytest.mark.parametrize("name", UNREADABLE)
def test_what_cannot_be_read_is_refused(guarded, web, name):
    answer = send(guarded, *UNREADABLE[name](*texts(web.far.url)))
    assert (answer.status, web.take_calls()) == (403, (0, 0))
    assert "cannot tell" in answer.text


@pytest.fixture(scope="module")
def shadowed(shared_web):
    flags = ("--shadow", "--allow-service", shared_web.listed)
    with Recorder() as backend, Proxy("--backend", backend.url, *flags) as proxy:
        yield proxy, backend


@pytest.mark.parametrize("name", RUN | OTHERS)
def test_the_backend_gets_nothing_of_a_refused_request(shadowed, web, name):
    proxy, backend = shadowed
    backend.reset()
    assert send(proxy, *(RUN | OTHERS)[name](*texts(web.far.url))).status == 403
    assert backend.seen == []


def test_the_log_does_not_hold_the_url(shadowed, web):
    proxy, _ = shadowed
    assert "secret" in ask(proxy, texts(f"{web.far.url}/secret")[0], path="/logged").text
    eventually(lambda: "/logged" in proxy.log)
    assert "refused by --allow-service" in proxy.log
    assert "secret" not in proxy.log


@pytest.mark.parametrize("is_chunked", [False, True])
@pytest.mark.parametrize(("word", "lines"), [("service", 20_000), ("other", 1_200_000)])
def test_a_long_update_arrives_as_it_was_sent(shadowed, word, lines, is_chunked):
    proxy, backend = shadowed
    backend.reset()
    body = b"INSERT DATA {%s}" % (b"<a:s> <a:p> '%s' .\n" % word.encode() * lines)
    assert send(proxy, "POST", "/ds", UPDATE, [body] if is_chunked else body).status == 200
    assert backend.seen[0].body == body


def test_a_body_too_long_to_hold_is_refused_at_once(shadowed):
    headers = UPDATE | {"Content-Length": 2 * 1024**3}
    assert send(shadowed[0], "POST", "/ds", headers, b"").status == 413


@pytest.mark.parametrize("media_type", ["text/turtle", "application/n-triples", "text/plain"])
def test_an_upload_passes_whatever_it_holds(bare, guarded, web, media_type):
    line = f'<a:s> <a:p> "{texts(web.far.url)[0]}" . # LOAD <{web.far.url}>\n'
    upload = ("PUT", "/ds?default", {"Content-Type": media_type}, line.encode() * 12_000)
    assert send(guarded, *upload).status == send(bare, *upload).status != 403
    assert web.take_calls() == (0, 0)


def test_a_nested_service_is_sent_to_the_listed_endpoint(guarded, web):
    query = f"ASK {{ SERVICE <{web.listed}> {{ SERVICE <{web.far.url}> {{ ?s ?p ?o }} }} }}"
    assert ask(guarded, query).status == 200
    assert web.far.url in web.near.seen[0].query
    assert web.take_calls() == (1, 0)


@pytest.mark.parametrize("switch", ["on", "off"])
@pytest.mark.parametrize("shape", ["{}", "OPTIONAL {{ {} }}", "FILTER EXISTS {{ {} }}"])
def test_an_endpoint_cannot_give_a_proven_variable_another_value(guarded, web, shape, switch):
    def respond(seen):
        return rows(
            {"v": {"type": "uri", "value": web.far.url}} if "/a?" in seen.target else {}, {}
        )

    web.near.respond = respond
    second = shape.format("SERVICE ?v { ?x ?y ?z }")
    first = f"VALUES ?v {{ <{web.listed}/b> }} SERVICE <{web.listed}/a> {{ ?s ?p ?o }}"
    answer = ask(guarded, f"SELECT * {{ {first} {second} }}", headers={"SPARQL-Proxy": switch})
    assert answer.status != 403
    assert web.take_calls()[1] == 0


def test_calls_are_still_rehearsed(bare, guarded, web):
    data = "".join(f"<a:{n}> <a:p> {n} ." for n in range(40))
    assert send(bare, "POST", "/ds", UPDATE, f"INSERT DATA {{ {data} }}".encode()).status == 204

    def forwarded(seen):
        answer = ask(bare, seen.query, "form", output="json")
        return rows(*json.loads(answer.body)["results"]["bindings"])

    web.near.respond = forwarded
    keys = " ".join(f"<a:{n}>" for n in range(40))
    where = f"VALUES ?s {{ {keys} }} SERVICE <{web.listed}> {{ ?s <a:p> ?o }}"
    update = f"INSERT {{ ?s <a:copy> ?o }} WHERE {{ {where} }}"
    assert send(guarded, "POST", "/ds", UPDATE, update.encode()).status == 204
    assert 0 < web.take_calls()[0] < 10
    assert len(ask(bare, "SELECT * { ?s <a:copy> ?o }", output="csv").text.split()) == 41


def test_direct_reads_only_listed_documents(bare, web):
    flags = ("--direct", "--allow-host", "127.0.0.1", "--allow-service", web.listed)
    listed, far = (f"SERVICE <{url}/a.ttl>" for url in (web.listed, web.far.url))
    with Proxy("--backend", bare.url, *flags) as proxy:
        assert "fetched" in ask(proxy, f"SELECT ?o {{ {listed} {{ ?s ?p ?o }} }}").text
        for pattern in (f"{far} {{ ?s ?p ?o }}", f"{listed} {{ {far} {{ ?s ?p ?o }} }}"):
            answer = ask(proxy, f"SELECT ?o {{ {pattern} }}")
            assert answer.status >= 400
            assert "outside --allow-service" in answer.text
    assert web.far.seen == []


def test_explain_refuses_before_it_probes(web, tmp_path, capfd):
    file = tmp_path / "query.rq"
    file.write_text(texts(web.far.url)[0])
    with Recorder() as backend:
        flags = ["--backend", backend.url, "--allow-service", web.listed]
        assert main(["explain", *flags, str(file)]) == 2
    assert f"<{web.far.url}> is outside --allow-service" in capfd.readouterr().err
    assert backend.seen == []


@pytest.mark.parametrize(
    "command", [["serve", "--backend", "http://127.0.0.1:1"], ["serve"], ["engine"]]
)
def test_a_wrong_entry_stops_the_start(command, capfd):
    assert main([*command, "--port", "0", "--allow-service", "wikidata.org"]) == 2
    assert "--allow-service: expected a URL" in capfd.readouterr().err
