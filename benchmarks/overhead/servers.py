"""A backend that costs next to nothing, and the relays to compare in front of it."""

import json
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path

from tests.deploy.stack import listens
from tests.server.wire import eventually
from tests.support.environment import ROOT, free_port
from tests.support.fuseki import Fuseki
from tests.support.proxy import Proxy
from tests.support.sources import Source

SAMPLE = ROOT / "config" / "sample"
_ROWS = [{"name": {"type": "literal", "value": f"name {n}"}} for n in range(20)]
ANSWER = json.dumps({"head": {"vars": ["name"]}, "results": {"bindings": _ROWS}})

_NGINX = """daemon off; pid {folder}/pid; error_log stderr crit;
events {{ worker_connections 1024; }}
http {{
  access_log off; keepalive_requests 100000000;
  client_body_temp_path {folder}/a; proxy_temp_path {folder}/b; fastcgi_temp_path {folder}/c;
  scgi_temp_path {folder}/d; uwsgi_temp_path {folder}/e;
  upstream next {{ server 127.0.0.1:{next_port}; keepalive 64; keepalive_requests 100000000; }}
  server {{
    listen 127.0.0.1:{port};
    location / {{
      default_type application/sparql-results+json;
      {shortcut}
      proxy_pass http://next; proxy_http_version 1.1; proxy_set_header Connection "";
    }}
  }}
}}
"""


@dataclass(frozen=True)
class Bench:
    ports: dict[str, int]
    proxy: Proxy
    federated_query: str


def tool(name: str) -> str:
    if path := shutil.which(name) or shutil.which(name, path="/usr/sbin"):
        return path
    raise SystemExit(f"{name} is not installed; on Debian: apt-get install wrk nginx-light")


@contextmanager
def started() -> Iterator[Bench]:
    with ExitStack() as stack:
        query = (SAMPLE / "query.rq").read_text(encoding="utf-8")
        for name in ("cities", "countries"):
            source = stack.enter_context(Source((SAMPLE / f"{name}.ttl").read_text("utf-8")))
            query = query.replace(f"http://{name}:3030/{name}", source.url)
        fuseki = stack.enter_context(Fuseki("--mem", "/ds"))
        shortcut = f"if ($request_method = GET) {{ return 200 '{ANSWER}'; }}"
        ports = {"direct": stack.enter_context(_nginx(fuseki.port, shortcut))}
        ports["nginx"] = stack.enter_context(_nginx(ports["direct"]))
        url = f"http://127.0.0.1:{ports['direct']}"
        port = ports["bare aiohttp relay"] = free_port()
        command = [sys.executable, "-m", "benchmarks.overhead.bare_relay", str(port), url]
        stack.enter_context(_child(command, port))
        proxy = stack.enter_context(Proxy("--backend", url, "--no-statistics"))
        ports["sparql-proxy"] = proxy.port
        yield Bench(ports, proxy, query)


@contextmanager
def _nginx(next_port: int, shortcut: str = "") -> Iterator[int]:
    port = free_port()
    with tempfile.TemporaryDirectory() as folder:
        config = Path(folder, "nginx.conf")
        config.write_text(
            _NGINX.format(folder=folder, port=port, next_port=next_port, shortcut=shortcut)
        )
        with _child([tool("nginx"), "-e", "stderr", "-c", str(config)], port):
            yield port


@contextmanager
def _child(command: list[str], port: int) -> Iterator[None]:
    with subprocess.Popen(command, cwd=ROOT) as process:
        try:
            eventually(lambda: listens(port))
            yield
        finally:
            process.terminate()
