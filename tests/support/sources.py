"""Real SPARQL endpoints on loopback, on Oxigraph, that record their calls and may have habits."""

import json
import re
import threading
import time
from dataclasses import dataclass
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from math import inf
from urllib.parse import parse_qs, urlsplit

from pyoxigraph import QueryResultsFormat, QuerySolutions, RdfFormat, Store


@dataclass
class Habits:
    """How public endpoints behave. A scan is a call in which `key` finds nothing."""

    key: str = r"<http://e/x\d+>"
    # Answers are cut here without a word; if `cap_spares_limits`, only those with no LIMIT.
    cap: int | None = None
    cap_spares_limits: bool = False
    # What a scan gets, after `scan_seconds`: "whole", "empty", "partial" or "error".
    scan: str = "whole"
    scan_seconds: float = 0.0
    # A call past these gets 429, as does every call for `ban_seconds` after it.
    slots: float = inf
    ban_seconds: float = 0.0
    # What VALUES leads to: "lookup", "error", or "scan" if it is joined last.
    values: str = "lookup"
    takes_post: bool = True
    longest_query: float = inf


class Source:
    """One endpoint, at any path. `status` fails its calls, and each takes `delay` seconds."""

    def __init__(self, trig="", *, status=200, delay=0.0, **habits):
        self.status, self.delay, self.habits = status, delay, Habits(**habits)
        self._lock, self._banned_until, self.in_flight = threading.Lock(), 0, 0
        self.forget()
        self.load(trig)
        self._server = _Server(("127.0.0.1", 0), _Handler)
        self._server.source = self
        self.url = f"http://127.0.0.1:{self._server.server_port}/sparql"

    def load(self, trig):
        store = Store()
        store.load(trig, RdfFormat.TRIG)
        self.store = store
        self.has_blanks = "_:" in trig or "[" in trig

    def forget(self):
        self.queries, self.scans = [], []
        self.refusals = self.most_in_flight = 0
        # Whether a habit has changed an answer.
        self.has_misled = False

    def wait_until_idle(self):
        while self.in_flight:
            time.sleep(0.005)

    def respond(self, query, is_post):
        """The status and the body."""
        habits = self.habits
        with self._lock:
            self.queries.append(query)
            self.in_flight += 1
            self.most_in_flight = max(self.most_in_flight, self.in_flight)
            if self.in_flight > habits.slots:
                self._banned_until = time.monotonic() + habits.ban_seconds
            is_refused = self.in_flight > habits.slots or time.monotonic() < self._banned_until
            self.refusals += is_refused
        try:
            if is_refused:
                return 429, b"too many requests"
            time.sleep(self.delay)
            if self.status != 200:
                return self.status, b"unavailable"
            if is_post and not habits.takes_post:
                return 405, b"use GET"
            if len(query) > habits.longest_query:
                return 413 if is_post else 414, b"too long"
            if habits.values == "error" and "VALUES" in query:
                return 400, b"unknown keyword"
            return self._evaluate(query, habits)
        except SyntaxError as error:
            return 400, str(error).encode()
        finally:
            with self._lock:
                self.in_flight -= 1

    def _evaluate(self, query, habits):
        has_key = re.search(habits.key, query) and not (
            habits.values == "scan" and "VALUES" in query
        )
        touches_data = "UNION" in query or not ("<urn:x>" in query or query == "ASK {}")
        store = self.store
        if touches_data and not has_key:
            self.scans.append(query)
            time.sleep(habits.scan_seconds)
            if habits.scan == "error":
                self.has_misled = True  # Under SILENT the query goes on without these rows.
                return 500, b"out of time"
            if habits.scan != "whole":
                self.has_misled, store = True, Store()
                store.extend(list(self.store)[::2] if habits.scan == "partial" else [])
        result = store.query(query)
        is_capped = habits.cap is not None and not (habits.cap_spares_limits and "LIMIT" in query)
        body = result.serialize(format=QueryResultsFormat.JSON)
        if not is_capped or not isinstance(result, QuerySolutions):
            return 200, body
        document = json.loads(body)
        self.has_misled |= len(document["results"]["bindings"]) > habits.cap
        del document["results"]["bindings"][habits.cap :]
        return 200, json.dumps(document).encode()

    def __enter__(self):
        threading.Thread(target=self._server.serve_forever, args=(0.02,), daemon=True).start()
        return self

    def __exit__(self, *_):
        self._server.shutdown()
        self._server.server_close()


class _Server(ThreadingHTTPServer):
    request_queue_size = 64

    def handle_error(self, *_):
        pass  # Jena hangs up once it has enough rows.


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
        status, body = self.server.source.respond(query, self.command == "POST")
        self.send_response(status)
        media_type = "application/sparql-results+json" if status == 200 else "text/plain"
        self.send_header("Content-Type", media_type)
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        self.wfile.write(body)

    def log_message(self, *_):
        pass
