"""Faults of the network between the proxy and a source."""

import asyncio
import socket
import struct
import sys
from contextlib import ExitStack

import pytest
from yarl import URL

from proxy.settings.engine import EngineSettings
from proxy.web import transport
from proxy.web.errors import SourceError, may_be_our_own
from tests.server.wire import Recorder, reply


def post(url):
    async def send():
        sender = transport.Transport(EngineSettings(allow_host=("127.0.0.1",)))
        try:
            request = transport.Request(URL(url), "*/*", {"query": "ASK {}"})
            return await transport.follow(request, sender.hop)
        finally:
            await sender.close()

    return asyncio.run(send())


@pytest.mark.skipif(sys.platform != "linux", reason="others refuse when the backlog is full")
def test_a_host_that_drops_packets_is_left_to_the_backend(monkeypatch):
    monkeypatch.setattr(transport, "CONNECT_SECONDS", 0.2)
    with ExitStack() as stack:
        full = stack.enter_context(socket.create_server(("127.0.0.1", 0), backlog=0))
        stack.enter_context(socket.create_connection(full.getsockname()))
        with pytest.raises(SourceError, match="cannot connect") as failure:
            post(f"http://127.0.0.1:{full.getsockname()[1]}/sparql")
    assert may_be_our_own(failure.value)


def test_a_form_is_sent_again_after_a_reset():
    def respond(seen):
        if len(server.seen) > 1:
            return reply(200, b"answer")
        seen.connection.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
        socket.close(seen.connection.detach())
        return None

    with Recorder() as server:
        server.respond = respond
        assert post(server.url).body == b"answer"
