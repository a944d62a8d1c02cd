"""The proxy's planning in front of its own engine."""

import json

from tests.engine.support import PREFIXES, eventually, send
from tests.support.proxy import Proxy


def test_each_run_downloads_a_document_once(site, tmp_path):
    prefix = "@prefix : <http://example.org/> . "
    many = site.add("/many.ttl", prefix + " ".join(f":x{n} :size {n} ." for n in range(900)))
    few = site.add("/few.ttl", prefix + ":x7 :is :chosen .")
    query = f"""{PREFIXES} SELECT ?n {{ SERVICE <{many}> {{ ?x :size ?n }}
        SERVICE <{few}> {{ ?x :is :chosen }} }}"""
    with Proxy("--allow-host", "127.0.0.1", env={"TMPDIR": str(tmp_path)}) as proxy:
        for _ in range(2):
            site.requests.clear()
            rows = json.loads(send(proxy.url + "/sparql", query=query).text)["results"]["bindings"]
            assert [row["n"]["value"] for row in rows] == ["7"]
            assert sorted(site.requests) == ["/few.ttl", "/many.ttl"]
            eventually(lambda: not list(tmp_path.glob("*/*")))
    eventually(lambda: not list(tmp_path.iterdir()))
