"""The proxy's planning in front of its own engine."""

import asyncio
import json
from contextlib import closing

from yarl import URL

from proxy.engine.remote.downloads import Folders, has_downloads, shared
from proxy.web.transport import Response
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


def test_downloads_go_with_a_probe_that_outlasts_the_last_query():
    async def run():
        with closing(Folders()) as folders:
            with folders.of("token", is_last=False) as name:
                shared(
                    name,
                    "a",
                    lambda: Response(URL("http://localhost/"), "text/turtle", None, b"", None),
                )
                with folders.of("token", is_last=True):
                    pass
                await asyncio.sleep(0.01)
                was_kept = has_downloads(name)
            await asyncio.sleep(0.01)
            return was_kept, has_downloads(name)

    assert asyncio.run(run()) == (True, False)
