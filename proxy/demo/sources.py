"""The sample sources: an RDFa page, linked documents and two endpoints, which count calls."""

import re
import threading
import time
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qs, urlsplit

import pyoxigraph as ox

from proxy.demo import content, public

# A round trip on the web, which loopback would hide.
DOCUMENT_SECONDS = 0.05
# Oxigraph would follow a SERVICE anywhere, and an escape could spell the keyword.
_MAY_CALL_OUT = re.compile(r"service|\\u", re.IGNORECASE)

_Answer = tuple[int, str, bytes]


class SampleSources(ThreadingHTTPServer):
    request_queue_size = 128

    def __init__(self) -> None:
        super().__init__(("127.0.0.1", 0), _Handler)
        self.authority = f"127.0.0.1:{self.server_port}"
        self.origin = f"http://{self.authority}"
        self.documents = content.documents(self.origin)
        self.countries = _store(content.countries(self.origin))
        self.cities = _store(content.cities(self.origin))
        self.rate_limit = public.RateLimit()
        self.called: list[str] = []

    def take_calls(self) -> Counter[str]:
        """The calls to each kind of source since this was last asked."""
        called, self.called = self.called, []
        return Counter(called)

    def answer(self, path: str, query: str) -> _Answer:
        if path == content.COUNTRIES:
            self.called.append("countries")
            return _evaluate(self.countries, query)
        if path == content.CITIES:
            self.called.append("cities")
            try:
                with self.rate_limit.turn():
                    time.sleep(public.SCAN_SECONDS if public.is_scan(query) else 0)
                    return _evaluate(self.cities, query)
            except public.TooManyCalls as error:
                return _refusal(429, str(error))
        if path not in self.documents:
            return _refusal(404, "Try /brazil.html, /country/BR, /sparql or /cities/sparql.")
        media_type, text = self.documents[path]
        self.called.append("page" if media_type == "text/html" else "documents")
        time.sleep(DOCUMENT_SECONDS)
        return 200, f"{media_type}; charset=utf-8", text.encode()

    def handle_error(self, *_: object) -> None:
        pass  # A backend hangs up when it has what it needs.


@contextmanager
def sample_sources() -> Iterator[SampleSources]:
    with SampleSources() as server:
        threading.Thread(target=server.serve_forever, args=(0.05,), daemon=True).start()
        try:
            yield server
        finally:
            server.shutdown()


def _store(turtle: str) -> ox.Store:
    store = ox.Store()
    store.load(turtle, ox.RdfFormat.TURTLE)
    return store


def _evaluate(store: ox.Store, query: str) -> _Answer:
    if not query.strip():
        return _refusal(400, "This is a SPARQL endpoint. Send it a query, as ?query=.")
    if _MAY_CALL_OUT.search(query):
        return _refusal(400, r"This sample endpoint takes no query with SERVICE or \u in it.")
    try:
        result = store.query(query)
        if isinstance(result, ox.QueryTriples):
            return 200, "text/turtle", result.serialize(format=ox.RdfFormat.TURTLE) or b""
        results = ox.QueryResultsFormat.JSON
        return 200, results.media_type, result.serialize(format=results) or b""
    except (SyntaxError, RuntimeError) as error:
        return _refusal(400, str(error))


def _refusal(status: int, reason: str) -> _Answer:
    return status, "text/plain; charset=utf-8", f"{reason}\n".encode()


class _Handler(BaseHTTPRequestHandler):
    server: SampleSources
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True

    def do_GET(self) -> None:
        url = urlsplit(self.path)
        query = self.rfile.read(int(self.headers.get("Content-Length", 0))).decode(errors="replace")
        if self.headers.get_content_type() != "application/sparql-query":
            query = parse_qs(query or url.query).get("query", [""])[0]
        status, media_type, body = self.server.answer(url.path, query)
        self.send_response(status)
        self.send_header("Content-Type", media_type)
        self.send_header("Content-Length", str(len(body)))
        if status == 429:
            self.send_header("Retry-After", "1")
        self.end_headers()
        self.wfile.write(body)

    def do_POST(self) -> None:
        self.do_GET()

    def log_message(self, *_: object) -> None:
        pass
