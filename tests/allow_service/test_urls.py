"""Which URLs an entry of --allow-service covers. Nothing here is called."""

import pytest

from proxy.settings import SettingsError
from proxy.settings.allow_list import AllowList

LISTED = AllowList(
    [
        "https://a.example/sparql",
        "HTTP://B.example:80/data/",
        "http://[::1]:3030",
        "http://c.example/q?graph=g",
        "http://d.example/café",
        "file:///srv/rdf",
        "urn:x:one",
    ]
)


@pytest.mark.parametrize(
    "url",
    [
        "https://a.example/sparql",
        "https://a.example/sparql/",
        "https://a.example/sparql/x%2Fy",
        "https://a.example/sparql/a..b/...",
        "https://a.example/sparql?x=/../..#/..",
        "HTTPS://A.EXAMPLE:443/sparql",
        "https://a.example:/sparql",
        "https://a.example:0443/%73parq%6c",
        "https://user:p%40ss@a.example/sparql",
        "https://a.example/x/../sparql/./y",
        "http://b.example/data/",
        "http://b.example/data/x/..",
        "http://[::1]:3030",
        "http://[::1]:3030/any/thing",
        "http://c.example/q?graph=%67",
        "http://d.example/caf%c3%a9/x",
        "file:/srv/rdf/a.ttl",
        "urn:x:one",
    ],
)
def test_a_url_is_covered(url):
    assert url in LISTED


@pytest.mark.parametrize(
    "url",
    [
        *(
            f"https://a.example/sparql{rest}"
            for rest in ("x", ".x", ";x", "%2Fx", "\n", "/%", "/[")
        ),
        *(
            f"https://a.example/sparql/{climb}/admin"
            for climb in (
                *("..", "x/../..", "%2e%2e", ".%2E", "%252e%252e", "%25252525252e.", "..;x", "/.."),
                *("x%2F..%2F..", "..%5C", "..\\", "..%00", "..%20", "\uff0e\uff0e", "..\u037e"),
                *("%25u002e.", "x%2F..%2F..%2F../.."),
            )
        ),
        "https://a.example/sparql/..:",
        "https://a.example/",
        "https://a.example/SPARQL",
        "https://a.example//sparql",
        "http://a.example/sparql",
        "http://a.example:443/sparql",
        "https://a.example:444/sparql",
        "https://a.example:65979/sparql",
        "https://a.example./sparql",
        "https://a.example.e.example/sparql",
        "https://xa.example/sparql",
        "https://a.example@e.example/sparql",
        "https://a.example:443@e.example/sparql",
        "https://e.example@x@a.example/sparql",
        "https://e.example\\@a.example/sparql",
        "https://e.example#@a.example/sparql",
        "https://e.example?@a.example/sparql",
        "https://e.example/https://a.example/sparql",
        "https://%61.example/sparql",
        "https:a.example/sparql",
        "https:///a.example/sparql",
        "//a.example/sparql",
        "",
        "http://b.example/data",
        "http://[::1]:30300/",
        "http://c.example/q",
        "http://c.example/q?graph=g&more",
        "file:///srv/rdf/../secret",
        "file:///srv/rdf/x?/../../secret",
        "file:///srv/rdf/x#/../../secret",
        "file://e.example/srv/rdf/a.ttl",
        "file:srv/rdf/a.ttl",
        "urn:x:one/two",
    ],
)
def test_a_url_is_not_covered(url):
    assert url not in LISTED


def test_no_entries_are_no_limit():
    assert not AllowList(())
    assert "anything" in AllowList(())


@pytest.mark.parametrize(
    ("entry", "cause"),
    [
        ("query.wikidata.org", "expected a URL"),
        ("localhost:3030/ds", "expected a URL"),
        ("https://", "expected a URL"),
        ("http://a.example:99999", "expected a URL"),
        ("<https://a.example/>", "expected a URL"),
        ("https://*.example/", "no wildcards"),
        ("https://user:secret@a.example/", "no credentials"),
    ],
)
def test_a_wrong_entry_is_named(entry, cause):
    with pytest.raises(SettingsError, match=f"--allow-service: .*{cause}") as error:
        AllowList([entry])
    assert "secret" not in str(error.value)
