import json
import re
from dataclasses import dataclass

import pytest

from tests.server.wire import Recorder, reply
from tests.support.fuseki import NO_LOOK_UPS, Fuseki
from tests.support.proxy import Proxy

TURTLE = reply(200, b"<a:s> <a:p> 'fetched' .", "Content-Type: text/turtle")


def rows(*bindings):
    table = {"head": {"vars": sorted({name for row in bindings for name in row})}}
    body = json.dumps(table | {"results": {"bindings": bindings}}).encode()
    return reply(200, body, "Content-Type: application/sparql-results+json")


def endpoint_or_document(seen):
    is_query = "query" in seen.parameters or seen.method == "POST"
    return rows({}) if is_query and ".ttl" not in seen.target else TURTLE


@dataclass
class Web:
    """Two servers. Only `listed`, a path on the first, is on the list."""

    near: Recorder
    far: Recorder

    @property
    def listed(self):
        return f"{self.near.url}/ok"

    def reset(self):
        for server in (self.near, self.far):
            server.reset()
            server.respond = endpoint_or_document

    def take_calls(self):
        """How many calls went under the listed path, and how many elsewhere."""
        paths = [each.target.partition("?")[0] for each in self.near.seen]
        inside = sum(re.fullmatch(r"/ok(/[\w.]*\w)*/?", path) is not None for path in paths)
        outside = len(paths) - inside + len(self.far.seen)
        self.near.seen, self.far.seen = [], []
        return inside, outside


@pytest.fixture(scope="package")
def shared_web():
    with Recorder() as near, Recorder() as far:
        yield Web(near, far)


@pytest.fixture
def web(shared_web):
    shared_web.reset()
    return shared_web


@pytest.fixture(scope="package")
def bare(fuseki_installed):
    options = ("-Xmx1g", "-XX:TieredStopAtLevel=1", NO_LOOK_UPS)
    with Fuseki("--mem", "/ds", java_options=options) as server:
        yield server


@pytest.fixture(scope="package")
def guarded(bare, shared_web):
    flags = ("--allow-service", shared_web.listed, "--max-query-bytes", 1_000_000)
    with Proxy("--backend", bare.url, *flags) as proxy:
        yield proxy
