"""The page's files and its examples, without a browser."""

import codecs
import json
import subprocess
import sys

import pytest

from proxy.server.page import read_examples
from proxy.settings import SettingsError
from tests.server.wire import send
from tests.support.environment import ROOT
from tests.support.proxy import Proxy

ROUTES = ["/_proxy", "/_proxy/", "/_proxy/page/main.js", "/_proxy/page/setup.json"]


def test_the_redirect_is_relative(proxy):
    answer = send(proxy, "GET", "/_proxy")
    assert (answer.status, answer.headers["Location"]) == (302, "_proxy/")


def test_the_policy_allows_only_the_proxys_own_files(proxy):
    policy = send(proxy, "GET", "/_proxy/").headers["Content-Security-Policy"]
    rules = dict(rule.split(" ", 1) for rule in policy.split("; "))
    assert rules.pop("require-trusted-types-for") == "'script'"
    assert rules["default-src"] == rules["frame-ancestors"] == "'none'"
    assert set(rules.values()) == {"'none'", "'self'"}


@pytest.mark.parametrize("weakness", ["", "W/"])
def test_a_file_is_sent_once(proxy, weakness):
    route = "/_proxy/page/codemirror.js"
    tag = send(proxy, "HEAD", route).headers["ETag"]
    again = send(proxy, "GET", route, {"If-None-Match": weakness + tag})
    assert (again.status, again.body) == (304, b"")
    assert send(proxy, "GET", "/_proxy/", {"If-None-Match": tag}).status == 200


def test_nothing_else_is_served(proxy, backend):
    for name in ("routes.py", "../routes.py", "%2e%2e/routes.py", ""):
        assert send(proxy, "GET", f"/_proxy/page/{name}").status == 404
    assert {send(proxy, "POST", route, body=b"").status for route in ROUTES} == {405}
    assert backend.seen == []


def test_a_setting_turns_the_page_off(backend):
    with Proxy("--backend", backend.url, "--no-explain") as proxy:
        assert {send(proxy, "GET", route).status for route in ROUTES} == {404}
    assert backend.seen == []


def test_the_licence_names_the_versions_that_are_bundled(proxy):
    licence = send(proxy, "GET", "/_proxy/page/codemirror-license.txt").text
    package = json.loads((ROOT / "proxy/server/page/codemirror/package.json").read_text())
    for name, version in package["dependencies"].items():
        assert name == "esbuild" or f"== {name} {version} ==" in licence


def test_examples_are_read_as_people_save_them(tmp_path):
    (tmp_path / "02_Zürich-trams.RQ").write_bytes("ASK {} # é\r\n".encode("utf-16"))
    (tmp_path / "01-big-cities.rq").write_bytes(codecs.BOM_UTF8 + b"ASK {}")
    (tmp_path / "1984.rq").write_text("")
    (tmp_path / "._01-big-cities.rq").write_bytes(b"\0\5\26\7")
    (tmp_path / "notes.txt").write_text("not a query")
    assert read_examples(str(tmp_path)) == [
        {"title": "Big cities", "query": "ASK {}"},
        {"title": "Zürich trams", "query": "ASK {} # é\r\n"},
        {"title": "1984", "query": ""},
    ]


def test_bad_examples_are_named(tmp_path):
    with pytest.raises(SettingsError, match=r"holds no \.rq file"):
        read_examples(str(tmp_path))
    (tmp_path / "old.rq").write_bytes("ASK {}\n# é".encode("cp1252"))
    with pytest.raises(SettingsError, match=r"old\.rq: line 2: byte 0xe9"):
        read_examples(str(tmp_path))


def test_a_missing_folder_stops_the_start_with_one_line(backend, tmp_path):
    flags = ["--port", "0", "--backend", backend.url, "--examples", str(tmp_path / "gone")]
    command = [sys.executable, "-m", "proxy", "serve", *flags]
    done = subprocess.run(command, capture_output=True, text=True, timeout=120)
    assert (done.returncode, done.stderr.count("\n")) == (2, 1)
    assert "--examples: cannot read" in done.stderr
