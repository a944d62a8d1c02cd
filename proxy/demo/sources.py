"""The sample sources: an RDFa page, linked documents and an endpoint, which count their calls."""

import threading
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from http.client import HTTPConnection
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from urllib.parse import urlsplit

from proxy.demo import content
from proxy.engine import embedded_engine
from proxy.settings.engine import EngineSettings


class SampleSources(ThreadingHTTPServer):
    request_queue_size = 128

    def __init__(self) -> None:
        super().__init__(("127.0.0.1", 0), _Handler)
        self.authority = f"127.0.0.1:{self.server_port}"
        self.origin = f"http://{self.authority}"
        self.documents = content.documents(self.origin)
        self.endpoint = ""
        self.called: list[str] = []

    def take_calls(self) -> Counter[str]:
        """The calls to each kind of source since this was last asked."""
        called, self.called = self.called, []
        return Counter(called)

    def handle_error(self, *_: object) -> None:
        pass  # The engine hangs up when it has what it needs.


@contextmanager
def sample_sources(folder: Path) -> Iterator[SampleSources]:
    with SampleSources() as server:
        data = folder / "countries.ttl"
        data.write_text(content.endpoint_data(server.origin), encoding="utf-8")
        # The endpoint is an engine of its own, reached through this server so that it is counted.
        with embedded_engine(EngineSettings(data=(str(data),))) as server.endpoint:
            threading.Thread(target=server.serve_forever, args=(0.05,), daemon=True).start()
            try:
                yield server
            finally:
                server.shutdown()


class _Handler(BaseHTTPRequestHandler):
    server: SampleSources
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True

    def do_GET(self) -> None:
        body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        path = urlsplit(self.path).path
        if path == "/sparql":
            self.server.called.append("endpoint")
            self._relay(body)
        elif path in self.server.documents:
            media_type, text = self.server.documents[path]
            self.server.called.append("page" if media_type == "text/html" else "documents")
            self._send(200, f"{media_type}; charset=utf-8", text.encode())
        else:
            self._send(404, "text/plain", b"Try /brazil.html, /country/BR or /sparql.\n")

    def do_POST(self) -> None:
        self.do_GET()

    def _relay(self, body: bytes) -> None:
        headers = {name: self.headers.get(name, "") for name in ("Accept", "Content-Type")}
        connection = HTTPConnection(urlsplit(self.server.endpoint).netloc)
        try:
            connection.request(self.command, self.path, body, headers)
            answer = connection.getresponse()
            self._send(answer.status, answer.headers["Content-Type"], answer.read())
        finally:
            connection.close()

    def _send(self, status: int, media_type: str, body: bytes) -> None:
        self.send_response(status)
        self.send_header("Content-Type", media_type)
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        self.wfile.write(body)

    def log_message(self, *_: object) -> None:
        pass
