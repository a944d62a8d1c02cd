"""The guard. Every URL here leads to a server of the test's own, even if the guard fails.

Other addresses are only ever given to `is_public`, which is a pure function.
"""

import gzip
import json
import threading

import pytest
from yarl import URL

from proxy.settings import SettingsError
from proxy.web.errors import Refused, SourceError
from proxy.web.guard import AllowedHosts, is_public
from tests.engine.support import Page, Site, engine_with, redirect, table

SECRET = "<http://example.org/s> <http://example.org/p> 'secret' ."
PUBLIC = "8.8.8.8 100.128.0.1 172.32.0.1 2606:4700::1111 ::ffff:8.8.8.8 64:ff9b::808:808"
NOT_PUBLIC = """0.0.0.0 0.1.2.3 10.0.0.1 100.64.0.1 127.0.0.1 127.255.0.9 168.63.129.16
    169.254.169.254 172.16.0.1 192.0.0.170 192.0.0.192 192.0.2.1 192.168.1.1 198.18.0.1 224.0.0.1
    240.0.0.1 255.255.255.255 :: ::1 ::127.0.0.1 ::ffff:127.0.0.1 ::ffff:10.0.0.1 64:ff9b::a00:1
    64:ff9b:1::1 2001::1 2001:db8::1 2002:7f00:1:: fc00::1 fd00:ec2::254 fe80::1%eth0 fec0::1
    ff0e::1 127.1 2130706433 0x7f.0.0.1 localhost"""


def guarded(*allowed, **settings):
    return engine_with(allow_host=allowed, **settings)


def fetch(engine, url):
    return table(engine, f"SELECT ?o {{ SERVICE <{url}> {{ ?s ?p ?o }} }}")


@pytest.fixture
def inside():
    """A server that no request may reach."""
    with Site() as server:
        server.add("/secret.ttl", SECRET)
        yield server
    assert server.connections == 0


@pytest.mark.parametrize("address", PUBLIC.split() + NOT_PUBLIC.split())
def test_which_addresses_are_public(address):
    assert is_public(address) == (address in PUBLIC.split())


@pytest.mark.parametrize(
    "host",
    ["127.0.0.1", "localhost", "looks-public.test", "[::ffff:127.0.0.1]", "allowed.test@127.0.0.1"],
)
def test_loopback_is_refused_by_any_name(inside, host):
    with pytest.raises(Refused, match=r"not a public address.*--allow-host"):
        fetch(guarded("allowed.test"), f"http://{host}:{inside.port}/secret.ttl")


@pytest.mark.parametrize("host", ["127.1", "2130706433", "0x7f.0.0.1"])
def test_odd_spellings_of_loopback_fail(inside, host):
    with pytest.raises(SourceError):
        fetch(guarded(), f"http://{host}:{inside.port}/secret.ttl")


def test_an_allowed_host_is_allowed_by_name_and_port_only(site, inside):
    site.add("/secret.ttl", SECRET)
    engine = guarded(f"Allowed.test:{site.port}")
    assert fetch(engine, f"http://allowed.test:{site.port}/secret.ttl") == ['"secret"']
    for other in (f"allowed.test:{inside.port}", f"x.allowed.test:{site.port}", site.url[7:]):
        with pytest.raises(Refused):
            fetch(engine, f"http://{other}/secret.ttl")
    assert site.connections == 1


@pytest.mark.parametrize("scheme", ["http", "file"])
def test_every_way_out_is_guarded(site, inside, tmp_path, scheme):
    (tmp_path / "secret.ttl").write_text(SECRET)
    target = f"{inside.url}/secret.ttl" if scheme == "http" else (tmp_path / "secret.ttl").as_uri()
    scoped = {"a": {"@id": "http://example.org/a", "@context": target}}
    script = f'<script type="application/ld+json">{json.dumps({"@context": target})}</script>'
    link = f'<{target}>; rel="http://www.w3.org/ns/json-ld#context"'
    site.pages |= {
        "/redirect": redirect(target),
        "/twice": redirect("/redirect", 307),
        "/context": Page(json.dumps({"@context": target})),
        "/import": Page(json.dumps({"@context": {"@import": target}})),
        "/scoped": Page(json.dumps({"@context": scoped, "a": {}})),
        "/nested": Page(json.dumps({"@context": {"@context": [target]}})),
        "/context-redirect": Page(json.dumps({"@context": "/redirect"})),
        "/link": Page("{}", headers={"Link": link}),
        "/script": Page(script, "text/html"),
    }
    allowed = f"http://allowed.test:{site.port}"
    links = site.add("/links.ttl", f"<a> <b> <{target}> .").replace(site.url, allowed)
    for query in [
        f"ASK FROM <{target}> {{}}",
        f"ASK FROM NAMED <{target}> {{}}",
        f"ASK {{ SERVICE <{links}> {{ ?s ?p ?u SERVICE ?u {{}} }} }}",
        f"ASK {{ FILTER EXISTS {{ SERVICE <{target}> {{}} }} }}",
        *(f"ASK {{ SERVICE <{allowed}{path}> {{}} }}" for path in site.pages if "." not in path),
    ]:
        with pytest.raises(Refused):
            table(guarded("allowed.test"), query)


@pytest.mark.parametrize("scheme", ["ftp", "ws", "gopher", "jar:http"])
def test_only_http_is_spoken(inside, scheme):
    with pytest.raises(Refused, match="only http and https"):
        fetch(guarded("127.0.0.1"), f"{scheme}://127.0.0.1:{inside.port}/secret.ttl")


def rdf_xml(doctype, text):
    return f"""<?xml version="1.0"?><!DOCTYPE r:RDF {doctype}>
      <r:RDF xmlns:r="http://www.w3.org/1999/02/22-rdf-syntax-ns#">
      <r:Description><r:value>{text}</r:value></r:Description></r:RDF>"""


def test_xml_loads_nothing_from_outside(site, inside, tmp_path):
    (tmp_path / "secret").write_text("secret")
    engine = guarded("127.0.0.1")
    for target in ((tmp_path / "secret").as_uri(), f"{inside.url}/secret.ttl"):
        for entity in (f'<!ENTITY e SYSTEM "{target}">', f'<!ENTITY % e SYSTEM "{target}"> %e;'):
            with pytest.raises(SourceError, match="external entity 'e'"):
                fetch(engine, site.add("/doc.rdf", rdf_xml(f"[{entity}]", "&e;")))
        assert fetch(engine, site.add("/doc.rdf", rdf_xml(f'SYSTEM "{target}"', "x"))) == ['"x"']


def test_rdfa_does_not_follow_its_vocabulary(site, inside):
    page = f'<p vocab="{inside.url}/secret.ttl#" property="name">x</p>'
    assert '"x"' in fetch(guarded("127.0.0.1"), site.add("/page.html", page, "text/html"))


def test_proxy_variables_do_not_divert_requests(site, inside, monkeypatch):
    monkeypatch.setenv("http_proxy", inside.url)
    monkeypatch.setenv("no_proxy", "")
    assert fetch(guarded("127.0.0.1"), site.add("/doc.ttl", SECRET)) == ['"secret"']


@pytest.mark.parametrize(
    "page",
    [
        Page(b" " * 200_000),
        Page(b" " * 200_000, headers={"Content-Length": None}),
        Page(gzip.compress(b" " * 5_000_000), headers={"Content-Encoding": "gzip"}),
        Page(gzip.compress(b" " * 5_000_000)),
    ],
    ids=["declared", "undeclared", "content encoding", "gz file"],
)
def test_size_is_limited_after_decompression(site, page):
    site.pages["/doc.ttl"] = page
    with pytest.raises(SourceError, match="larger than 100000 bytes"):
        fetch(guarded("127.0.0.1", fetch_max_bytes=100_000), site.url + "/doc.ttl")


def test_a_silent_server_is_given_up_after_one_wait(site):
    release = threading.Event()
    url = site.add("/doc", SECRET, gate=lambda: release.wait(30))
    with pytest.raises(SourceError, match=r"no complete answer in 0\.2 s"):
        fetch(guarded("127.0.0.1", fetch_timeout=0.2), url)
    release.set()
    assert site.connections <= 1


@pytest.mark.parametrize(
    ("entry", "url"),
    [
        ("::1", "http://[::1]:9/"),
        ("[::1]:9", "http://[::1]:9/"),
        ("a.test:443", "https://A.test./"),
    ],
)
def test_forms_of_an_allowed_host(entry, url):
    assert URL(url) in AllowedHosts([entry])


@pytest.mark.parametrize("entry", ["", "http://a.test", "*.test", "10.0.0.0/8", "a.test:x"])
def test_a_bad_allowed_host_is_a_settings_error(entry):
    with pytest.raises(SettingsError, match="expected HOST or HOST:PORT"):
        AllowedHosts([entry])
