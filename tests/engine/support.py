"""A web site on loopback, and short ways to ask an engine."""

import http.client
import json
import socket
import threading
import time
from collections import Counter
from dataclasses import dataclass, field
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import urlencode, urlsplit

from aiohttp.abc import AbstractResolver

from proxy.engine.answer import Engine
from proxy.engine.protocol import Job
from proxy.settings.engine import EngineSettings

PREFIXES = """PREFIX : <http://example.org/> PREFIX schema: <http://schema.org/>
PREFIX xsd: <http://www.w3.org/2001/XMLSchema#> PREFIX mf: <http://microformats.org/profile/>
"""


@dataclass
class Page:
    body: bytes | str = b""
    media_type: str | None = "text/turtle"
    status: int = 200
    headers: dict = field(default_factory=dict)
    gate: object = None
    """Called before the answer is sent."""


def redirect(location, status=302):
    return Page(status=status, headers={"Location": location})


class Site:
    """`pages` maps a path to a Page, or to a function from the request's handler to one."""

    def __init__(self, tls=None):
        self.pages, self.requests, self.connections = {}, [], 0
        self._server = _Server(("127.0.0.1", 0), _Handler)
        self._server.site = self
        self.port = self._server.server_port
        if tls:
            self._server.socket = tls.wrap_socket(self._server.socket, server_side=True)
        self.url = f"{'https' if tls else 'http'}://127.0.0.1:{self.port}"

    def add(self, path, *arguments, **options):
        self.pages[path] = Page(*arguments, **options)
        return self.url + path

    def __enter__(self):
        threading.Thread(target=self._server.serve_forever, args=(0.01,), daemon=True).start()
        return self

    def __exit__(self, *_):
        self._server.shutdown()
        self._server.server_close()


class _Server(ThreadingHTTPServer):
    request_queue_size = 64

    def verify_request(self, *_):
        self.site.connections += 1
        return True

    def handle_error(self, *_):
        pass  # The engine hangs up on what is too large or too slow.


class _Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        site = self.server.site
        site.requests.append(self.path)
        self.body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        page = site.pages.get(urlsplit(self.path).path, Page("No such page", "text/plain", 404))
        page = page(self) if callable(page) else page
        if page.gate:
            page.gate()
        body = page.body.encode() if isinstance(page.body, str) else page.body
        self.send_response(page.status)
        headers = {"Content-Type": page.media_type, "Content-Length": len(body), **page.headers}
        for name, value in headers.items():
            if value is not None:
                self.send_header(name, value)
        self.end_headers()
        self.wfile.write(body)

    do_POST = do_GET

    def log_message(self, *_):
        pass


class LoopbackResolver(AbstractResolver):
    """Every name is 127.0.0.1, and no question reaches a real resolver."""

    async def resolve(self, host, port=0, family=socket.AF_INET):
        found = {"hostname": host, "host": "127.0.0.1", "port": port}
        return [found | {"family": socket.AF_INET, "proto": 0, "flags": socket.AI_NUMERICHOST}]

    async def close(self):
        pass


def engine_with(**settings):
    """An engine in this process that may reach the tests' servers."""
    return Engine(EngineSettings(**{"allow_host": ("127.0.0.1",), **settings}), LoopbackResolver())


def answer(engine, query, accept=""):
    return engine.answer(Job(PREFIXES + query, accept=accept))[1].decode()


def table(engine, query):
    """The rows, each as a line of its cells in TSV's syntax, with the usual IRIs shortened."""
    text = answer(engine, query, "text/tab-separated-values")
    for long, short in (("example.org/", ""), ("www.w3.org/2001/XMLSchema#", "xsd:")):
        text = text.replace(f"<http://{long}", f"<{short}")
    return [line.replace("\t", " ") for line in text.split("\n")[1:-1]]


def bag(document):
    """A result in SPARQL JSON as a multiset of rows. All blank nodes count as alike."""

    def cell(value):
        text = "" if value["type"] == "bnode" else value["value"]
        return value["type"], text, value.get("datatype"), value.get("xml:lang")

    rows = json.loads(document)["results"]["bindings"]
    return Counter(frozenset((name, cell(value)) for name, value in row.items()) for row in rows)


@dataclass
class Reply:
    status: int
    media_type: str
    text: str


def send(url, method="GET", body=None, headers=None, **parameters):
    parts = urlsplit(url)
    query = "&".join(filter(None, [parts.query, urlencode(parameters)]))
    connection = http.client.HTTPConnection(parts.netloc, timeout=120)
    try:
        connection.request(method, parts.path + (query and f"?{query}"), body, headers or {})
        response = connection.getresponse()
        return Reply(response.status, response.headers.get_content_type(), response.read().decode())
    finally:
        connection.close()


def eventually(condition, seconds=60):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "it did not happen in time"
        time.sleep(0.02)
