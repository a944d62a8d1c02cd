import gzip
import threading

import pytest

from tests.server.wire import (
    BADLY_ORDERED,
    DIRECT,
    FORM,
    PATIENCE,
    ask,
    connect,
    eventually,
    read_answer,
    reply,
    request_bytes,
    send,
)
from tests.support.proxy import Proxy

LIMIT = 200_000
GZIP = DIRECT | {"Content-Encoding": "gzip"}


@pytest.fixture(scope="module")
def strict(shared_recorder):
    limits = ("--max-query-bytes", LIMIT, "--max-optimize-bytes", 1000, "--max-url-bytes", 20_000)
    with Proxy("--backend", shared_recorder.url, "--no-statistics", *limits) as proxy:
        yield proxy


@pytest.mark.parametrize("form", ["form", "direct"])
@pytest.mark.parametrize("padding", [2000, 100_000], ids=["buffered", "streamed"])
def test_a_query_too_large_to_optimize_goes_on_as_written(strict, backend, form, padding):
    query = BADLY_ORDERED + " " * padding
    assert ask(strict, query, form).headers["SPARQL-Proxy"].startswith("unchanged")
    assert [seen.query for seen in backend.seen] == [query]


def test_the_limit_itself_is_allowed(strict, backend):
    assert send(strict, "POST", "/", DIRECT, b" " * LIMIT).status == 200
    assert send(strict, "POST", "/", GZIP, gzip.compress(b" " * LIMIT)).status == 200


@pytest.mark.parametrize(
    ("headers", "body"),
    [
        (DIRECT, b" " * (LIMIT + 1)),
        (DIRECT, [b" " * (LIMIT // 10)] * 100),
        (FORM, b"query=" + b"+" * 10 * LIMIT),
        (FORM, [b"query=", *[b"+" * LIMIT] * 10]),
        (GZIP, gzip.compress(b" " * (LIMIT + 1))),
        (GZIP, gzip.compress(b" " * 1000) * 10_000),
    ],
    ids=["direct", "chunked", "form", "chunked form", "gzip", "gzip members"],
)
def test_a_longer_query_gets_413(strict, backend, headers, body):
    answer = send(strict, "POST", "/", headers, body)
    assert (answer.status, "--max-query-bytes" in answer.text) == (413, True)
    assert not any(seen.complete for seen in backend.seen)


def test_a_declared_length_is_refused_before_the_body_is_sent(strict):
    headers = DIRECT | {"Content-Length": 10**12, "Expect": "100-continue"}
    with connect(strict, request_bytes("POST", "/", headers)) as client:
        assert client.recv(12) == b"HTTP/1.1 413"


def test_updates_and_uploads_have_no_limit(strict, backend):
    body = b"update=" + b"+" * 10 * LIMIT
    for headers in (FORM, {"Content-Type": "application/sparql-update"}):
        assert send(strict, "POST", "/", headers, body).status == 200
        assert backend.seen.pop().body == body


@pytest.mark.parametrize(
    ("target", "headers", "status", "cause"),
    [
        ("/?query=" + "x" * 20_000, {}, 414, "--max-url-bytes"),
        ("/", {"Cookie": "x" * 70_000}, 431, "a header is over"),
        ("/a b", {}, 400, "not valid HTTP"),
        ("/", {"Content-Length": "1", "Transfer-Encoding": "chunked"}, 400, "not valid HTTP"),
        ("/", {"Transfer-Encoding": "gzip, chunked"}, 501, "Transfer-Encoding"),
    ],
    ids=["url", "header", "syntax", "two lengths", "coding"],
)
def test_a_bad_head_is_told_why(strict, backend, target, headers, status, cause):
    answer = send(strict, "POST", target, headers)
    assert (answer.status, cause in answer.text, backend.seen) == (status, True, [])


def test_one_request_too_many_gets_503_and_health_still_answers(start_proxy, backend):
    proxy = start_proxy("--max-requests", 1)
    release = threading.Event()
    backend.respond = lambda _: release.wait(PATIENCE) and reply()
    with connect(proxy, request_bytes("GET", "/")) as first:
        eventually(lambda: backend.seen)
        refused = send(proxy, "GET", "/")
        assert (refused.status, refused.headers["Retry-After"]) == (503, "1")
        assert "--max-requests" in refused.text
        assert send(proxy, "GET", "/_proxy/health").status == 200
        release.set()
        assert read_answer(first).status == 200
    assert send(proxy, "GET", "/").status == 200


def test_one_connection_too_many_gets_503(start_proxy):
    proxy = start_proxy("--max-connections", 1)
    with connect(proxy, request_bytes("GET", "/")) as first:
        assert read_answer(first).status == 200
        refused = send(proxy, "GET", "/")
        assert (refused.status, "--max-connections" in refused.text) == (503, True)
    eventually(lambda: send(proxy, "GET", "/").status == 200)
