"""The engines under test. Each is a SPARQL endpoint on loopback, and all are asked alike."""

import shutil
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass
from http.client import HTTPConnection
from pathlib import Path
from typing import NamedTuple
from urllib.parse import urlencode, urlsplit

from benchmarks.federation.child import Child
from benchmarks.federation.queries import LOCAL
from benchmarks.report import say
from tests.support.environment import CACHE
from tests.support.fuseki import Fuseki
from tests.support.proxy import Proxy

COMUNICA_VERSION = "5.4.1"
NODE_VERSION = "22.23.3"
_DATA_SET = "/ds"


class Reply(NamedTuple):
    status: int
    proxy_header: str
    body: bytes


@dataclass
class Engine:
    name: str
    url: str
    restart: Callable[[], str] | None = None
    """Gives a new URL. For an engine that would go on computing after a timeout or a LIMIT."""
    rival: bool = False
    """A rival's wrong answer is a finding; any other fails the benchmark."""

    def ask(self, query: str, timeout: float) -> Reply:
        headers = {
            "Content-Type": "application/sparql-query",
            "Accept": "application/sparql-results+json",
        }
        try:
            return self._request("POST", urlsplit(self.url).path, timeout, query.encode(), headers)
        except TimeoutError:
            self.interrupt()
            raise

    def interrupt(self) -> None:
        if self.restart:
            self.url = self.restart()

    def explain(self, query: str, timeout: float) -> Reply:
        parameters = urlencode({"query": query, "endpoint": urlsplit(self.url).path})
        return self._request("GET", f"/_proxy/explain?{parameters}", timeout)

    def _request(
        self,
        method: str,
        target: str,
        timeout: float,
        body: bytes | None = None,
        headers: dict[str, str] | None = None,
    ) -> Reply:
        with closing(HTTPConnection(urlsplit(self.url).netloc, timeout=timeout)) as connection:
            connection.request(method, target, body, headers or {})
            response = connection.getresponse()
            return Reply(response.status, response.getheader("SPARQL-Proxy", ""), response.read())


@contextmanager
def fuseki(folder: Path) -> Iterator[Engine]:
    with Fuseki("--file", folder / f"{LOCAL}.nt", _DATA_SET) as server:
        yield Engine("Fuseki", server.url + _DATA_SET)


@contextmanager
def proxy(backend: Engine, *flags: str) -> Iterator[Engine]:
    with Proxy("--backend", backend.url.removesuffix(_DATA_SET), *flags) as server:
        yield Engine(" ".join(["proxy", *flags]), server.url + _DATA_SET)


@contextmanager
def oxigraph(folder: Path) -> Iterator[Engine]:
    module = "benchmarks.federation.oxigraph"
    yield from _rival("Oxigraph", Child(sys.executable, "-m", module, folder / f"{LOCAL}.nt"))


@contextmanager
def comunica(folder: Path) -> Iterator[Engine]:
    prefix = _installed_comunica()
    node = prefix / "node_modules" / ".bin" / "node"
    script = Path(__file__).with_name("comunica.cjs")
    yield from _rival("Comunica", Child(node, script, prefix, folder / f"{LOCAL}.nt"))


def _rival(name: str, child: Child) -> Iterator[Engine]:
    def restart() -> str:
        child.restart()
        return child.announced

    with child:
        yield Engine(name, child.announced, restart, rival=True)


def _installed_comunica() -> Path:
    """An npm prefix with Comunica and the Node that it needs, installed on first use."""
    prefix = CACHE / "benchmark" / f"comunica-{COMUNICA_VERSION}-node-{NODE_VERSION}"
    if prefix.is_dir():
        return prefix
    if not shutil.which("npm"):
        raise SystemExit("npm is needed to install Comunica; --rivals oxigraph leaves it out")
    say(f"Installing Comunica into {prefix}")
    packages = [f"@comunica/query-sparql@{COMUNICA_VERSION}", f"node@{NODE_VERSION}"]
    with tempfile.TemporaryDirectory(dir=prefix.parent) as work:
        staged = Path(work, "prefix")
        options = ["--prefix", str(staged), "--no-audit", "--no-fund", "--loglevel", "error"]
        subprocess.run(["npm", "install", *options, *packages], stdout=sys.stderr, check=True)
        staged.rename(prefix)
    return prefix


RIVALS = {"oxigraph": oxigraph, "comunica": comunica}
