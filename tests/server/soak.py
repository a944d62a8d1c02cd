"""Many clients at once, and a backend that fails in every way. The faults are seeded."""

import asyncio
import random
import re
import resource
from collections import Counter
from contextlib import asynccontextmanager

import aiohttp
from aiohttp import web

from tests.server.usage import descriptors, megabytes
from tests.server.wire import BADLY_ORDERED, PATIENCE, is_reordered
from tests.support.proxy import Proxy

CLIENTS = 500
FAULTS = ("drop before", "drop after", "cut", "reject", "client leaves")
KINDS = ("plain", "federated", "update", "upload")


def answer_to(number):
    return b"%d;" % number * (number % 7 * 2000 + 1)


class Soak:
    def __init__(self):
        self.problems = []
        self.outcomes = Counter()
        self._random = random.Random(8)
        self._faults = {}
        self._applied = Counter()

    @property
    def requests(self):
        return len(self._faults)

    async def _backend(self, request):
        body = await request.text()
        text = request.query.get("query", body)
        number = int(re.search(r"n(\d+)", text)[1])
        fault = self._faults[number]
        if request.headers["Authorization"] != f"Bearer {number}":
            self.problems.append(f"{number} came with another's credentials")
        if fault == "reject" and "SERVICE" in text and is_reordered(text):
            return web.Response(status=500)
        if request.method != "GET" and fault != "drop before":
            self._applied[number] += 1
            if not body.endswith("end"):
                self.problems.append(f"{number} arrived cut, and looked whole")
        response = web.StreamResponse()
        if fault not in ("drop before", "drop after"):
            whole = answer_to(number)
            await response.prepare(request)
            await response.write(whole[: len(whole) // 2])
            await asyncio.sleep(PATIENCE if fault == "client leaves" else 0.005)
            if fault != "cut":
                await response.write_eof(whole[len(whole) // 2 :])
                return response
        request.transport.close()
        return response

    async def _request(self, session, number, kind):
        options = {"headers": {"Authorization": f"Bearer {number}"}}
        if kind in ("plain", "federated"):
            query = BADLY_ORDERED if kind == "federated" else 'ASK { ?s ?p "x" }'
            method, options["params"] = "GET", {"query": query.replace('"x"', f'"n{number}"')}
        elif kind == "update":
            method, options["data"] = "POST", {"update": f"n{number} end"}
        else:
            method, options["data"] = "PATCH", f"n{number} {'x' * 100_000} end"
        try:
            async with session.request(method, "/ds", **options) as answer:
                if answer.status != 200:
                    return str(answer.status)
                if self._faults[number] == "client leaves":
                    answer.close()
                    return "left"
                return "right" if await answer.read() == answer_to(number) else "wrong"
        except aiohttp.ClientError:
            return "broken"

    async def _client(self, url, script):
        async with aiohttp.ClientSession(url) as session:
            for number, kind in script:
                outcome = await self._request(session, number, kind)
                self.outcomes[outcome] += 1
                fault = self._faults[number]
                expected = {"cut": "broken", "client leaves": "left"}.get(fault, "right")
                if outcome != ("502" if fault.startswith("drop") else expected):
                    self.problems.append(f"{number}, {kind} with fault {fault!r}: {outcome}")
                writes = kind in ("update", "upload") and fault != "drop before"
                if self._applied[number] != writes:
                    self.problems.append(f"{number} was applied {self._applied[number]} times")

    def _next_request(self):
        number = len(self._faults)
        self._faults[number] = self._random.choice(FAULTS) if self._random.random() < 0.25 else ""
        return number, self._random.choice(KINDS)

    @asynccontextmanager
    async def _servers(self):
        runner = web.ServerRunner(web.Server(self._backend, handler_cancellation=True))
        await runner.setup()
        try:
            await web.TCPSite(runner, "127.0.0.1", 0, backlog=4 * CLIENTS).start()
            flags = ("--no-statistics", "--cache-entries", 100, "--connect-timeout", PATIENCE)
            url = f"http://127.0.0.1:{runner.addresses[0][1]}"
            with Proxy("--backend", url, "--backend-kind", "other", *flags) as proxy:
                yield runner.server, proxy
        finally:
            await runner.cleanup()

    async def run(self, rounds, requests_each):
        """Return the proxy's memory after each round, and the descriptors it has leaked."""
        soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
        resource.setrlimit(resource.RLIMIT_NOFILE, (max(soft, min(8 * CLIENTS, hard)), hard))
        memory = []
        async with self._servers() as (backend, proxy):
            await self._round(proxy, 20, 1)  # The event loop opens a few descriptors lazily.
            at_rest = await _settled(backend, proxy)
            for _ in range(rounds):
                await self._round(proxy, CLIENTS, requests_each)
                leaked = await _settled(backend, proxy) - at_rest
                memory.append(megabytes(proxy.process))
        self.problems += [line for line in proxy.log.splitlines() if not _is_routine(line)]
        return memory, leaked

    async def _round(self, proxy, clients, requests_each):
        scripts = [[self._next_request() for _ in range(requests_each)] for _ in range(clients)]
        await asyncio.gather(*(self._client(proxy.url, script) for script in scripts))


def _is_routine(log_line):
    return log_line.split()[1:2] in (["request"], ["draining"])


async def _settled(backend, proxy):
    """The proxy's descriptors, once its pool has been closed on it and nothing changes."""
    counts = []
    while len(counts) < 10 or len(set(counts[-10:])) > 1:
        for connection in backend.connections:
            connection.force_close()
        await asyncio.sleep(0.1)
        counts.append(descriptors(proxy.process))
    return counts[-1]
