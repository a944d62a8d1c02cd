"""Read a request's body: its start to look for a query, the rest as a stream."""

import asyncio
import zlib

from aiohttp import HttpVersion11, hdrs, web
from aiohttp.http import HttpProcessingError

from proxy.server.exchange import Refusal

_GZIP_OR_ZLIB = 32 + zlib.MAX_WBITS
_INFLATE_STEP = 256 * 1024


class QueryMeter:
    """Counts a query body's bytes, as sent and inflated, and keeps the first `keep` plain ones."""

    def __init__(self, content_encoding: str, *, keep: int, limit: int) -> None:
        coding = content_encoding.strip().lower()
        compressed = coding in ("gzip", "x-gzip", "deflate")
        self._inflater = zlib.decompressobj(_GZIP_OR_ZLIB) if compressed else None
        self._understood = compressed or coding in ("", "identity")
        self._keep = keep
        self._limit = limit
        self._sent_size = 0
        self._plain_size = 0
        self.plain = bytearray()

    @property
    def kept_all(self) -> bool:
        return self._plain_size <= self._keep

    @property
    def readable(self) -> bool:
        return self._understood and (self._inflater is None or self._inflater.eof)

    def check(self, size: int) -> None:
        if size > self._limit:
            raise Refusal(413, f"the query is over {self._limit} bytes (--max-query-bytes)")

    async def feed(self, chunk: bytes) -> None:
        self._sent_size += len(chunk)
        self.check(self._sent_size)
        if self._inflater is None:
            self._take(chunk)
            return
        while chunk and self._understood:
            if self._inflater.eof:  # RFC 1952, 2.2: a gzip file is a series of members.
                self._inflater = zlib.decompressobj(_GZIP_OR_ZLIB)
            try:
                self._take(self._inflater.decompress(chunk, _INFLATE_STEP))
            except zlib.error:
                self._understood = False
            inflater = self._inflater
            chunk = inflater.unused_data if inflater.eof else inflater.unconsumed_tail
            if chunk:
                await asyncio.sleep(0)

    def _take(self, plain: bytes) -> None:
        self._plain_size += len(plain)
        self.check(self._plain_size)
        self.plain += plain[: self._keep - len(self.plain)]


class Body:
    """A client's body. While `meter` is set, it sees every chunk."""

    def __init__(self, request: web.BaseRequest, timeout: float) -> None:
        coding = request.headers.get(hdrs.TRANSFER_ENCODING, "chunked")
        if coding.strip().lower() != "chunked":
            raise Refusal(501, "the only Transfer-Encoding supported is chunked")
        self._request = request
        self._timeout = timeout
        expects = request.headers.get(hdrs.EXPECT, "").lower() == "100-continue"
        self._awaits_go_ahead = expects and request.version >= HttpVersion11
        self.meter: QueryMeter | None = None
        self.start = b""

    @property
    def exhausted(self) -> bool:
        return self._request.content.at_eof()

    async def read_start(self, size: int) -> None:
        """Read into `start` until the body ends or has passed `size`."""
        start = bytearray(self.start)
        while len(start) <= size and (chunk := await self.read()):
            start += chunk
        self.start = bytes(start)

    async def read(self) -> bytes:
        """The next chunk; empty at the end."""
        content = self._request.content
        if self._awaits_go_ahead and (transport := self._request.transport):
            self._awaits_go_ahead = False
            transport.write(b"HTTP/1.1 100 Continue\r\n\r\n")
        try:
            chunk = content.read_nowait()
            if not chunk and not content.at_eof():
                async with asyncio.timeout(self._timeout):
                    chunk = await content.readany()
        except TimeoutError:
            cause = f"the request's body stalled for {self._timeout:g} s (--client-timeout)"
            raise Refusal(408, cause) from None
        except (web.RequestPayloadError, HttpProcessingError):
            raise Refusal(400, "the request's body is not valid HTTP") from None
        if self.meter is not None:
            await self.meter.feed(chunk)
        return chunk
