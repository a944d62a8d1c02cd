"""Real SPARQL endpoints on loopback, on Oxigraph, that record the calls they get."""

import json
import threading
import time
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qs, urlsplit

from pyoxigraph import QueryResultsFormat, QuerySolutions, RdfFormat, Store


class Source:
    """One endpoint. `cap` cuts answers silently, as public endpoints do; `status` fails them."""

    def __init__(self, trig="", *, cap=None, status=200, delay=0.0):
        self.cap, self.status, self.delay = cap, status, delay
        self.queries = []
        self.load(trig)
        self._server = ThreadingHTTPServer(("127.0.0.1", 0), _Handler)
        self._server.source = self
        self._server.handle_error = lambda *_: None  # Jena hangs up once it has enough rows.
        self.url = f"http://127.0.0.1:{self._server.server_port}/sparql"

    def load(self, trig):
        store = Store()
        store.load(trig, RdfFormat.TRIG)
        self.store = store
        self.has_blanks = "_:" in trig or "[" in trig

    def answer(self, query):
        result = self.store.query(query)
        if self.cap is None or not isinstance(result, QuerySolutions):
            return result.serialize(format=QueryResultsFormat.JSON)
        return _first_rows(result, self.cap)

    def __enter__(self):
        threading.Thread(target=self._server.serve_forever, args=(0.02,), daemon=True).start()
        return self

    def __exit__(self, *_):
        self._server.shutdown()
        self._server.server_close()


def _first_rows(result, cap):
    document = json.loads(result.serialize(format=QueryResultsFormat.JSON))
    del document["results"]["bindings"][cap:]
    return json.dumps(document).encode()


class _Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True

    def do_GET(self):
        self._answer(parse_qs(urlsplit(self.path).query).get("query", [""])[0])

    def do_POST(self):
        body = self.rfile.read(int(self.headers["Content-Length"])).decode()
        is_form = "form-urlencoded" in self.headers["Content-Type"]
        self._answer(parse_qs(body).get("query", [""])[0] if is_form else body)

    def _answer(self, query):
        source = self.server.source
        source.queries.append(query)
        time.sleep(source.delay)
        status, media_type, body = source.status, "text/plain", b"unavailable"
        if status == 200:
            try:
                media_type, body = "application/sparql-results+json", source.answer(query)
            except SyntaxError as error:
                status, body = 400, str(error).encode()
        self.send_response(status)
        self.send_header("Content-Type", media_type)
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        self.wfile.write(body)

    def log_message(self, *_):
        pass
