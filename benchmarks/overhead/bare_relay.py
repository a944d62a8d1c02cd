"""The least that a streaming relay on aiohttp can do: the proxy's yardstick.

Usage: python -m benchmarks.overhead.bare_relay PORT BACKEND_URL
"""

import logging
import sys
from collections.abc import AsyncIterator

import aiohttp
import uvloop
from aiohttp import web
from yarl import URL

SKIPPED = frozenset(("host", "connection", "transfer-encoding"))


def application(backend: str) -> web.Application:
    session: aiohttp.ClientSession

    async def client(_: web.Application) -> AsyncIterator[None]:
        nonlocal session
        async with aiohttp.ClientSession(auto_decompress=False) as session:
            yield

    async def relay(request: web.Request) -> web.StreamResponse:
        async with session.request(
            request.method,
            URL(backend + request.raw_path, encoded=True),
            headers=[item for item in request.headers.items() if item[0].lower() not in SKIPPED],
            data=request.content if request.body_exists else None,
            allow_redirects=False,
        ) as answer:
            headers = [item for item in answer.headers.items() if item[0].lower() not in SKIPPED]
            response = web.StreamResponse(status=answer.status, headers=headers)
            await response.prepare(request)
            async for chunk in answer.content.iter_any():
                await response.write(chunk)
            return response

    app = web.Application()
    app.cleanup_ctx.append(client)
    app.router.add_route("*", "/{path:.*}", relay)
    return app


if __name__ == "__main__":
    logging.disable()  # wrk hangs up on requests in flight when its time is over.
    port, backend_url = sys.argv[1:]
    web.run_app(
        application(backend_url),
        host="127.0.0.1",
        port=int(port),
        access_log=None,
        print=None,
        loop=uvloop.new_event_loop(),
    )
