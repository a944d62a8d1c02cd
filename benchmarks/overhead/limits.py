"""Ten times each default limit, against one proxy under a memory cap."""

import asyncio
import gzip
import resource
import time
from collections import Counter
from contextlib import suppress

from benchmarks.report import Findings, Target, milliseconds, progress, table
from proxy.settings import Settings
from tests.server.usage import megabytes
from tests.server.wire import BADLY_ORDERED, DIRECT, reply, request_bytes
from tests.support.proxy import Proxy

CAP_MB = 512
DEFAULTS = Settings()


def measure() -> Findings:
    hard = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
    resource.setrlimit(resource.RLIMIT_NOFILE, (min(hard, 65536), hard))
    return asyncio.run(_measure())


def _oversized() -> dict[str, tuple[bytes, int]]:
    """Each request, and the status it should get."""

    def post(body: bytes | list[bytes], **headers: str) -> bytes:
        return request_bytes("POST", "/ds", DIRECT | headers, body)

    long = BADLY_ORDERED + " " * 10 * DEFAULTS.max_optimize_bytes
    depth = 10 * DEFAULTS.max_nesting
    deep = "ASK " + "{" * depth + BADLY_ORDERED + "}" * depth
    block = b" " * DEFAULTS.max_query_bytes
    bomb = gzip.compress(block) * 10
    return {
        "`--max-optimize-bytes`": (post(long.encode()), 200),
        "`--max-nesting`": (post(deep.encode()), 200),
        "`--max-query-bytes`, length declared": (post(block * 10), 413),
        "`--max-query-bytes`, chunked": (post([block] * 10), 413),
        "`--max-query-bytes`, after gunzip": (post(bomb, **{"Content-Encoding": "gzip"}), 413),
        "`--max-url-bytes`": (request_bytes("GET", "/?" + "x" * 10 * DEFAULTS.max_url_bytes), 414),
    }


async def _measure() -> Findings:
    may_answer = asyncio.Event()

    async def backend(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        with suppress(asyncio.IncompleteReadError, ConnectionError):
            head = (await reader.readuntil(b"\r\n\r\n")).lower()
            if b"transfer-encoding" in head:  # Every such body here is too long to end.
                while await reader.read(1 << 20):
                    pass
            length = head.partition(b"content-length:")[2].split(maxsplit=1)
            await reader.readexactly(int(length[0]) if length else 0)
            await may_answer.wait()
            writer.write(reply(200, b"ok", "Connection: close"))
        writer.close()

    rows, as_stated = [], True
    server = await asyncio.start_server(backend, "127.0.0.1", 0, backlog=4096)
    url = f"http://127.0.0.1:{server.sockets[0].getsockname()[1]}"
    with Proxy("--backend", url, "--connect-timeout", 60) as proxy:
        resource.prlimit(proxy.process.pid, resource.RLIMIT_DATA, (CAP_MB * 10**6,) * 2)
        may_answer.set()
        requests = _oversized()
        for name in progress("limits", list(requests)):
            request, expected = requests[name]
            status, seconds = await _status(proxy.port, request)
            as_stated &= status == expected
            rows.append((name, str(status), milliseconds(seconds), _peak(proxy)))

        may_answer.clear()
        statuses, seconds = await _crowd(proxy.port, may_answer)
        as_stated &= statuses == {200: DEFAULTS.max_requests, 503: 9 * DEFAULTS.max_requests}
        counts = ", ".join(f"{count:,} x {status}" for status, count in sorted(statuses.items()))
        rows.append(("`--max-requests`, all at once", counts, milliseconds(seconds), _peak(proxy)))
        as_stated &= (await _status(proxy.port, request_bytes("GET", "/")))[0] == 200
        peak = _peak(proxy)
    server.close()
    goal = f"each gets its stated status, under a cap of {CAP_MB} MB"
    header = ("Ten times the default of", "Status", "ms", "Peak so far, MB")
    return Findings(
        "limits", [Target(goal, f"peak {peak} MB", as_stated)], [table(header, rows, 2)]
    )


def _peak(proxy: Proxy) -> int:
    return round(megabytes(proxy.process, "VmHWM"))


async def _status(port: int, request: bytes) -> tuple[int, float]:
    """The status, or 0 for a broken connection, and the time to it."""

    async def keep_sending() -> None:
        with suppress(ConnectionError):
            for start in range(0, len(request), 1 << 16):
                writer.write(request[start : start + (1 << 16)])
                await writer.drain()
                await asyncio.sleep(0)

    began = time.perf_counter()
    reader, writer = await asyncio.open_connection("127.0.0.1", port)
    sender = asyncio.create_task(keep_sending())
    try:
        return int((await reader.readexactly(12))[9:]), time.perf_counter() - began
    except (asyncio.IncompleteReadError, ConnectionError):
        return 0, time.perf_counter() - began
    finally:
        sender.cancel()
        writer.transport.abort()


async def _crowd(port: int, may_answer: asyncio.Event) -> tuple[Counter[int], float]:
    """The backend holds what reaches it until all the others have been refused."""
    request = request_bytes("GET", "/ds?query=ASK%7B%7D")
    began, seconds = time.perf_counter(), 0.0
    statuses: Counter[int] = Counter()
    clients = [_status(port, request) for _ in range(10 * DEFAULTS.max_requests)]
    for client in asyncio.as_completed(clients, timeout=120):
        statuses[(await client)[0]] += 1
        if statuses.total() == 9 * DEFAULTS.max_requests:
            seconds = time.perf_counter() - began
            may_answer.set()
    return statuses, seconds
