"""One query's HTTP client: the guard, redirects, and the limits on time and size."""

import asyncio
import re
import threading
from collections import defaultdict
from collections.abc import Coroutine, Mapping
from dataclasses import dataclass
from importlib.metadata import version
from math import inf
from typing import Any, TypeVar

import aiohttp
from aiohttp.abc import AbstractResolver
from yarl import URL

from proxy.endpoints.door import Door
from proxy.endpoints.refusals import PAUSES, retry_after
from proxy.settings.engine import EngineSettings
from proxy.web.errors import ErrorStatus, Refused, SourceError, Unreachable, naming
from proxy.web.guard import NOT_PUBLIC, AllowedHosts, public_socket, web_url

T = TypeVar("T")

_USER_AGENT = f"sparql-proxy/{version('sparql-reorder-proxy')}"
_MAX_REDIRECTS = 10
_REDIRECTS = (301, 302, 303, 307, 308)
_JSON_LD_CONTEXT = "http://www.w3.org/ns/json-ld#context"


@dataclass(frozen=True)
class Request:
    url: URL
    accept: str
    form: Mapping[str, str] | None = None
    """If given, it is posted."""
    first_bytes: int | None = None
    """If given, the rest of the body is left unread."""
    once: bool = False
    """Whether to share the answer with other such requests that reach the same URL."""


@dataclass(frozen=True)
class Response:
    url: URL
    """Where the redirects ended."""
    media_type: str
    charset: str | None
    body: bytes
    context: str | None
    """The JSON-LD context that a Link header names."""


class Client:
    """Blocking, and safe to call from many threads. Its own thread starts on first use."""

    def __init__(self, settings: EngineSettings, resolver: AbstractResolver | None = None) -> None:
        self._settings = settings
        self._resolver = resolver
        self._allowed = AllowedHosts(settings.allow_host)
        self._sessions: dict[bool, aiohttp.ClientSession] = {}
        self._doors: dict[str, Door] = defaultdict(lambda: Door(settings.fetch_per_host))
        self._shared: dict[tuple[URL, str], asyncio.Task[Response | tuple[int, str]]] = {}
        self._running: tuple[asyncio.AbstractEventLoop, threading.Thread] | None = None
        self._starting = threading.Lock()

    def send(self, request: Request) -> Response:
        """The successful response after any redirects, or a SourceError."""
        return self._wait_for(self._follow(request))

    def close(self) -> None:
        if self._running is None:
            return
        loop, thread = self._running
        self._wait_for(self._shut_down())
        loop.call_soon_threadsafe(loop.stop)
        thread.join()
        loop.close()

    def _wait_for(self, work: Coroutine[Any, Any, T]) -> T:
        with self._starting:
            if self._running is None:
                loop = asyncio.new_event_loop()
                self._running = loop, threading.Thread(target=loop.run_forever, daemon=True)
                self._running[1].start()
        return asyncio.run_coroutine_threadsafe(work, self._running[0]).result()

    async def _shut_down(self) -> None:
        pending = asyncio.all_tasks() - {asyncio.current_task()}
        for task in pending:
            task.cancel()
        await asyncio.gather(*pending, return_exceptions=True)
        for session in self._sessions.values():
            await session.close()

    def _session(self, url: URL) -> aiohttp.ClientSession:
        # Two pools, so that a connection opened for an allowed host serves no other.
        allowed = url in self._allowed
        if allowed not in self._sessions:
            self._sessions[allowed] = aiohttp.ClientSession(
                connector=aiohttp.TCPConnector(
                    resolver=self._resolver, socket_factory=None if allowed else public_socket
                ),
                headers={"User-Agent": _USER_AGENT},
                cookie_jar=aiohttp.DummyCookieJar(),
                timeout=aiohttp.ClientTimeout(),
                max_field_size=64 * 1024,
            )
        return self._sessions[allowed]

    async def _follow(self, request: Request) -> Response:
        url, form, location = request.url, request.form, None
        for _ in range(_MAX_REDIRECTS + 1):
            try:
                url = web_url(str(url)) if location is None else web_url(location, url)
                outcome = await self._hop(url, form, request)
            except SourceError as error:
                if location is None or isinstance(error, ErrorStatus):
                    raise
                raise naming(f"redirected to <{location.partition('?')[0]}>", error) from None
            if isinstance(outcome, Response):
                return outcome
            status, location = outcome
            # An endpoint that has moved still needs the query; only 303 points at a result.
            form = None if status == 303 else form
        raise SourceError(f"more than {_MAX_REDIRECTS} redirects")

    async def _hop(
        self, url: URL, form: Mapping[str, str] | None, request: Request
    ) -> Response | tuple[int, str]:
        """The response, or a redirect's status and location."""
        if not request.once:
            return await self._exchange(url, form, request)
        if (key := (url, request.accept)) not in self._shared:
            self._shared[key] = asyncio.create_task(self._exchange(url, form, request))
        return await self._shared[key]

    async def _exchange(
        self, url: URL, form: Mapping[str, str] | None, request: Request
    ) -> Response | tuple[int, str]:
        """A host that asks for a pause gets it, and from then on one request at a time."""
        door, pauses = self._doors[url.host or ""], iter(PAUSES)
        while True:
            ticket = await door.enter(self, "parallel")
            try:
                return await self._request(url, form, request)
            except ErrorStatus as error:
                usual = next(pauses, 0)
                pause = usual if error.retry_after is None else error.retry_after
                is_passing = error.code == 429 or (error.code == 503 and error.retry_after)
                if not is_passing or not usual or pause > self._settings.fetch_timeout:
                    raise
                door.narrow(inf, pause)
            finally:
                door.leave(ticket)

    async def _request(
        self, url: URL, form: Mapping[str, str] | None, request: Request
    ) -> Response | tuple[int, str]:
        seconds = self._settings.fetch_timeout
        try:
            async with (
                asyncio.timeout(seconds),
                self._session(url).request(
                    "GET" if form is None else "POST",
                    url,
                    data=form,
                    headers={"Accept": request.accept},
                    allow_redirects=False,
                ) as response,
            ):
                if response.status in _REDIRECTS and "Location" in response.headers:
                    return response.status, response.headers["Location"]
                return await self._read(response, request.first_bytes)
        except TimeoutError:
            raise Unreachable(f"no complete answer in {seconds:g} s (--fetch-timeout)") from None
        except aiohttp.ClientConnectorCertificateError as error:
            raise Unreachable(
                f"its certificate is not trusted: {error.certificate_error}"
            ) from None
        except aiohttp.ClientConnectorError as error:
            if NOT_PUBLIC in str(error.os_error):
                hint = f"start the engine with --allow-host {url.host} to reach it"
                raise Refused(f"{url.host} is {NOT_PUBLIC}; {hint}") from None
            raise Unreachable(f"cannot connect: {error.os_error}") from None
        except (aiohttp.ClientError, OSError, ValueError) as error:
            reason = " ".join(str(error).split()) or type(error).__name__
            raise SourceError(f"the request failed: {reason}") from None

    async def _read(self, response: aiohttp.ClientResponse, first_bytes: int | None) -> Response:
        if not 200 <= response.status < 300:
            said = (
                await response.content.read(300) if response.content_type == "text/plain" else b""
            )
            detail = " ".join(said.decode(errors="replace").split())
            raise ErrorStatus(response.status, detail, retry_after(response.headers.items()))
        limit = self._settings.fetch_max_bytes
        too_large = SourceError(f"larger than {limit} bytes (--fetch-max-bytes)")
        if first_bytes is None and (response.content_length or 0) > limit:
            raise too_large
        body = bytearray()
        async for chunk in response.content.iter_chunked(64 * 1024):
            body += chunk
            if first_bytes is not None and len(body) >= first_bytes:
                break
            if len(body) > limit:
                raise too_large
        return Response(
            response.url, response.content_type, response.charset, bytes(body), _context(response)
        )


def _context(response: aiohttp.ClientResponse) -> str | None:
    links = ",".join(response.headers.getall("Link", []))
    found = re.search(rf'<([^<>]*)>[^<]*rel="?{re.escape(_JSON_LD_CONTEXT)}', links)
    return found[1] if found else None
