"""A backend that records its bytes and misbehaves on demand, and clients that add nothing."""

import http.client
import io
import itertools
import socket
import socketserver
import threading
import time
from contextlib import suppress
from dataclasses import dataclass
from urllib.parse import parse_qs, urlencode

from prometheus_client.parser import text_string_to_metric_families

PATIENCE = 60
FORM = {"Content-Type": "application/x-www-form-urlencoded"}
DIRECT = {"Content-Type": "application/sparql-query"}
CHUNKED_HEAD = b"HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n"

# Every formula puts the second pattern first. The endpoints are never called.
BADLY_ORDERED = """SELECT ?s ?o WHERE {
  SERVICE <http://127.0.0.1:1/wide> { ?s <urn:p> ?o }
  SERVICE <http://127.0.0.1:1/narrow> { ?s <urn:q> "x" }
}"""


def is_reordered(query):
    return query.index("/narrow") < query.index("/wide")


def reply(status=200, body=b"ok", *headers):
    lines = [f"HTTP/1.1 {status} Reason", *headers, f"Content-Length: {len(body)}", "", ""]
    return "\r\n".join(lines).encode("latin-1") + body


def chunk(data):
    return b"%x\r\n%s\r\n" % (len(data), data)


def eventually(condition):
    deadline = time.monotonic() + PATIENCE
    while not (result := condition()):
        assert time.monotonic() < deadline, "the condition never came true"
        time.sleep(0.02)
    return result


@dataclass
class Seen:
    method: str
    target: str
    headers: http.client.HTTPMessage
    connection: socket.socket
    stream: io.BufferedReader
    number_on_connection: int
    body: bytes = b""
    complete: bool = False

    @property
    def parameters(self):
        is_form = "urlencoded" in self.headers.get("Content-Type", "")
        form = self.body.decode() if is_form else ""
        return parse_qs(f"{self.target.partition('?')[2]}&{form}", keep_blank_values=True)

    @property
    def query(self):
        return self.parameters.get("query", [None])[0] or self.body.decode()

    def wait_for_hang_up(self):
        with suppress(ConnectionError):
            while self.connection.recv(65536):
                pass


class Recorder(socketserver.ThreadingTCPServer):
    """`respond(seen)` returns the bytes to send, or None to hang up."""

    daemon_threads = True
    request_queue_size = 1024

    def __init__(self, tls=None):
        super().__init__(("127.0.0.1", 0), _Conversation)
        if tls:
            self.socket = tls.wrap_socket(self.socket, server_side=True)
        self.port = self.server_address[1]
        self.url = f"{'https' if tls else 'http'}://127.0.0.1:{self.port}"
        self.reset()

    def reset(self):
        self.seen = []
        self.respond = lambda seen: reply()
        self.before_body = lambda seen: None

    def __enter__(self):
        threading.Thread(target=self.serve_forever, args=(0.02,), daemon=True).start()
        return self

    def __exit__(self, *_):
        self.shutdown()
        self.server_close()


class _Conversation(socketserver.StreamRequestHandler):
    disable_nagle_algorithm = True

    def handle(self):
        with suppress(OSError, ValueError):
            for number in itertools.count(1):
                method, target, _ = self.rfile.readline().decode("latin-1").split(" ")
                headers = http.client.parse_headers(self.rfile)
                seen = Seen(method, target, headers, self.connection, self.rfile, number)
                self.server.seen.append(seen)
                self.server.before_body(seen)
                self._read_body(seen)
                if (answer := self.server.respond(seen)) is None:
                    return
                self.wfile.write(answer)

    def _read_body(self, seen):
        if seen.headers["Transfer-Encoding"]:
            while size := int(self.rfile.readline(), 16):
                seen.body += self.rfile.read(size + 2)[:size]
            self.rfile.readline()
        else:
            length = int(seen.headers["Content-Length"] or 0)
            seen.body = self.rfile.read(length)
            if len(seen.body) < length:
                raise ValueError("cut short")
        seen.complete = True


def connect(server, data=b""):
    connection = socket.create_connection(("127.0.0.1", server.port), timeout=PATIENCE)
    connection.sendall(data)
    return connection


def read_answer(connection, method="GET"):
    with http.client.HTTPResponse(connection, method=method) as answer:
        answer.begin()
        answer.body = answer.read()
        answer.text = answer.body.decode(errors="replace")
        return answer


def read_to_end(connection):
    received = io.BytesIO()
    while data := connection.recv(1 << 20):
        received.write(data)
    return received.getvalue()


def request_bytes(method, target, headers=None, body=None, version="1.1"):
    """`body` is bytes, or a list of them to send in chunks."""
    fields = {"Host": "proxy.test", **(headers or {})}
    if isinstance(body, list):
        fields["Transfer-Encoding"] = "chunked"
        body = b"".join(map(chunk, [*body, b""]))
    elif body is not None:
        fields.setdefault("Content-Length", len(body))
    lines = [f"{method} {target} HTTP/{version}", *(f"{k}: {v}" for k, v in fields.items())]
    return "\r\n".join([*lines, "", ""]).encode("latin-1") + (body or b"")


def send(server, method, target, headers=None, body=None):
    with connect(server) as connection:
        with suppress(ConnectionError):  # A refusal may come before the request is all sent.
            connection.sendall(request_bytes(method, target, headers, body))
        return read_answer(connection, method)


def ask(server, query, form="get", path="/ds", headers=None, **parameters):
    """Send a query in one of the protocol's forms: get, form, direct or QUERY."""
    headers = headers or {}
    everything = urlencode({"query": query, **parameters})
    if form == "get":
        return send(server, "GET", f"{path}?{everything}", headers)
    if form == "form":
        return send(server, "POST", path, FORM | headers, everything.encode())
    target = f"{path}?{urlencode(parameters)}" if parameters else path
    method = "QUERY" if form == "QUERY" else "POST"
    return send(server, method, target, DIRECT | headers, query.encode())


def metric(proxy, name, **labels):
    """The sum of the series that have these labels."""
    families = text_string_to_metric_families(send(proxy, "GET", "/_proxy/metrics").text)
    return sum(
        sample.value
        for family in families
        for sample in family.samples
        if sample.name == f"sparql_proxy_{name}" and labels.items() <= sample.labels.items()
    )
