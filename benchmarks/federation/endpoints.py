"""The remote endpoints, on Oxigraph, behind a simulated network. Runs as a process of its own.

    python -m benchmarks.federation.endpoints FOLDER

Each endpoint has a port and answers at /SESSION/sparql. A session keeps the counts of one
measurement apart from the stragglers of another, and gives an engine URLs it has never seen.
An answer is computed during the simulated latency and then remembered, so that what is measured
is the network and the engine under test.
"""

import asyncio
import json
import os
import sys
import time
from dataclasses import dataclass
from pathlib import Path

from aiohttp import web
from pyoxigraph import QueryResultsFormat, RdfFormat, Store

from benchmarks.federation.network import BYTES_PER_SECOND
from benchmarks.federation.queries import ENDPOINTS

_CHUNK = 64 * 1024
_QUIET = 0.025
_RESULTS = "application/sparql-results+json"
_DESCRIPTION = """@prefix sd: <http://www.w3.org/ns/sparql-service-description#> .
<{url}> a sd:Service ; sd:endpoint <{url}> ; sd:supportedLanguage sd:SPARQL11Query .
"""


@dataclass
class Meter:
    latency: float
    """With none, bandwidth has no limit either."""
    calls: int = 0
    bytes: int = 0
    overrun: float = 0.0
    in_flight: int = 0
    last_active: float = 0.0

    @property
    def busy(self) -> bool:
        return self.in_flight > 0 or time.monotonic() < self.last_active + _QUIET


class Endpoint:
    def __init__(self, triples: Path, meters: dict[str, Meter]) -> None:
        self._store = Store()
        self._store.bulk_load(path=triples, format=RdfFormat.N_TRIPLES)
        self._meters = meters
        self._answers: dict[str, asyncio.Future[bytes]] = {}

    async def handle(self, request: web.Request) -> web.StreamResponse:
        meter = self._meters.get(request.match_info["session"])
        if meter is None:
            raise web.HTTPGone(text="the session is closed")  # Ends a query that timed out.
        meter.calls += 1
        meter.in_flight += 1
        try:
            return await self._answer(request, meter)
        finally:
            meter.in_flight -= 1
            meter.last_active = time.monotonic()

    async def _answer(self, request: web.Request, meter: Meter) -> web.StreamResponse:
        arrived = time.monotonic()
        received = len(request.raw_path) + len(await request.read())
        meter.bytes += received
        query = await _query_of(request)
        if query is None:
            media_type, body = "text/turtle", _DESCRIPTION.format(url=request.url).encode()
        else:
            media_type, body = _RESULTS, await self._evaluated(query)
        due = arrived + meter.latency + received / BYTES_PER_SECOND
        if meter.latency and (late := time.monotonic() - due) > 0:
            meter.overrun += late
            due += late
        response = web.StreamResponse(headers={"Content-Type": media_type})
        response.content_length = len(body)
        for start in range(0, len(body), _CHUNK):
            chunk = body[start : start + _CHUNK]
            due += len(chunk) / BYTES_PER_SECOND
            if meter.latency:
                await asyncio.sleep(due - time.monotonic())
            try:
                await response.prepare(request)
                await response.write(chunk)
            except ConnectionError:
                break  # The engine has seen enough; what was not sent does not count.
            meter.bytes += len(chunk)
        return response

    async def _evaluated(self, query: str) -> bytes:
        if query not in self._answers:
            self._answers[query] = asyncio.ensure_future(asyncio.to_thread(self._evaluate, query))
        try:
            return await self._answers[query]
        except SyntaxError as error:
            raise web.HTTPBadRequest(text=str(error)) from error

    def _evaluate(self, query: str) -> bytes:
        return self._store.query(query).serialize(format=QueryResultsFormat.JSON)


async def _query_of(request: web.Request) -> str | None:
    if request.content_type == "application/sparql-query":
        return await request.text()
    return (await request.post() or request.query).get("query")


def _control_routes(meters: dict[str, Meter]) -> list[web.RouteDef]:
    async def reset(request: web.Request) -> web.Response:
        meters[request.match_info["session"]] = Meter(float(request.query.get("latency", 0)))
        return web.json_response({})

    async def read(request: web.Request) -> web.Response:
        name = request.match_info["session"]
        meter = meters.pop(name) if request.method == "DELETE" else meters[name]
        return web.json_response([meter.calls, meter.bytes, meter.overrun, meter.busy])

    path = "/{session}"
    return [web.put(path, reset), web.get(path, read), web.delete(path, read)]


async def _listen(routes: list[web.RouteDef]) -> int:
    app = web.Application(client_max_size=1 << 26)
    app.add_routes(routes)
    runner = web.AppRunner(app, access_log=None, max_line_size=1 << 20)
    await runner.setup()
    await web.TCPSite(runner, "127.0.0.1", 0).start()
    return runner.addresses[0][1]


async def _serve(folder: Path) -> None:
    meters: dict[str, Meter] = {}
    ports = {"control": await _listen(_control_routes(meters))}
    for name in ENDPOINTS:
        endpoint = Endpoint(folder / f"{name}.nt", meters)
        ports[name] = await _listen([web.route("*", "/{session}/sparql", endpoint.handle)])
    print(json.dumps(ports), flush=True)
    await asyncio.to_thread(sys.stdin.read)
    os._exit(0)  # The parent is gone. Freeing the stores would take seconds.


if __name__ == "__main__":
    asyncio.run(_serve(Path(sys.argv[1])))
