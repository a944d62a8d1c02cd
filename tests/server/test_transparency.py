"""Whatever is not a rewritten query passes through as sent. Each aiohttp default is a test."""

import gzip
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

from tests.server.wire import (
    CHUNKED_HEAD,
    FORM,
    PATIENCE,
    chunk,
    connect,
    eventually,
    read_answer,
    read_to_end,
    reply,
    request_bytes,
    send,
)

ADDED = {"Host", "Forwarded", "X-Forwarded-For", "X-Forwarded-Host", "X-Forwarded-Proto", "Via"}


@pytest.mark.parametrize(
    "target",
    [
        "/ds?query=ASK%7b%7D&x=%41+%20%2F%7E&&flag&y=a=b;c",
        "/a%2Fb/%7Euser/./x;v=1//y",
        "/line%0Abreak",
        "/ds?graph=http://example.org/a?b[0]={c}|d",
        "/ds?broken=%zz%",
        "/ds?x=" + "y" * 400_000,
    ],
    ids=lambda target: target[:24],
)
def test_the_target_arrives_as_sent(proxy, backend, target):
    assert send(proxy, "GET", target).status == 200
    assert backend.seen[0].target == target


def test_only_the_forwarding_headers_are_added(proxy, backend):
    send(proxy, "GET", "/ds")
    send(proxy, "POST", "/ds", body=b"no type")
    get, post = (seen.headers for seen in backend.seen)
    assert set(get) == ADDED
    assert set(post) == ADDED | {"Content-Length", "Connection"}
    assert get["Host"] == f"localhost:{backend.port}"
    assert get["Forwarded"] == 'for=127.0.0.1;proto=http;host="proxy.test"'


def test_forwarding_headers_extend_those_of_an_earlier_proxy(proxy, backend):
    earlier = {"Forwarded": "for=192.0.2.1", "X-Forwarded-For": "192.0.2.1", "Via": "1.1 edge"}
    send(proxy, "GET", "/", earlier | {"X-Forwarded-Proto": "https", "Host": 'a";for=b'})
    headers = backend.seen[0].headers
    assert headers["Forwarded"] == r'for=192.0.2.1, for=127.0.0.1;proto=http;host="a\";for=b"'
    assert headers["X-Forwarded-For"] == "192.0.2.1, 127.0.0.1"
    assert headers["X-Forwarded-Proto"] == "https"
    assert headers["Via"].startswith("1.1 edge, 1.1 sparql-proxy-")


def test_hop_by_hop_headers_stop_here_in_both_directions(proxy, backend):
    hop = {"Connection": "X-Hop", "X-Hop": "1", "Keep-Alive": "timeout=5", "Upgrade": "h2c"}
    lines = [f"{name}: {value}" for name, value in hop.items()]
    backend.respond = lambda _: reply(200, b"ok", *lines, "Proxy-Authenticate: Basic", "X-End: 1")
    answer = send(proxy, "GET", "/", hop | {"TE": "trailers", "Proxy-Authorization": "Basic eA=="})
    assert set(backend.seen[0].headers) == ADDED
    assert set(answer.headers) == {"X-End", "Content-Length", "Date"}


def test_an_offer_to_upgrade_does_not_lose_the_body(proxy, backend):
    # Java's HttpClient, and so Jena's, makes this offer on its first request.
    offer = {"Connection": "Upgrade, HTTP2-Settings", "Upgrade": "h2c", "HTTP2-Settings": "AA"}
    send(proxy, "POST", "/ds", FORM | offer, b"query=ASK%7B%7D")
    assert backend.seen[0].body == b"query=ASK%7B%7D"


def test_repeated_and_long_headers_survive(proxy, backend):
    long = "x" * 30_000
    backend.respond = lambda _: reply(200, b"", "Set-Cookie: a=1", f"Set-Cookie: b={long}")
    answer = send(proxy, "GET", "/", {"X-Tag": "1", "x-tag": "2", "Cookie": f'c="{long}";d'})
    assert backend.seen[0].headers.get_all("X-Tag") == ["1", "2"]
    assert backend.seen[0].headers["Cookie"] == f'c="{long}";d'
    assert answer.headers.get_all("Set-Cookie") == ["a=1", f"b={long}"]


def test_header_values_in_utf_8(proxy, backend):
    utf8 = "Zürich".encode().decode("latin-1")
    backend.respond = lambda _: reply(200, b"ok", f"X-A: {utf8}")
    answer = send(proxy, "GET", "/", {"X-A": utf8})
    for headers in (answer.headers, backend.seen[0].headers):
        assert headers["X-A"] == utf8


def test_no_cookie_is_kept(proxy, backend):
    backend.respond = lambda _: reply(200, b"", "Set-Cookie: session=first")
    send(proxy, "GET", "/")
    send(proxy, "GET", "/")
    assert backend.seen[1].headers["Cookie"] is None


def test_compressed_bodies_stay_compressed(proxy, backend):
    packed = gzip.compress(b"<a> <b> <c> ." * 1000)
    backend.respond = lambda _: reply(200, packed, "Content-Encoding: gzip")
    answer = send(proxy, "PUT", "/ds?default", {"Content-Encoding": "gzip"}, packed)
    assert backend.seen[0].body == answer.body == packed
    assert backend.seen[0].headers["Content-Encoding"] == "gzip"
    assert answer.headers["Content-Encoding"] == "gzip"


@pytest.mark.parametrize("chunked", [False, True])
@pytest.mark.parametrize("headers", [{}, FORM], ids=["upload", "update form"])
def test_a_large_body_arrives_whole(proxy, backend, chunked, headers):
    parts = [b"update=", *(b"%07d" % n * 100_000 for n in range(8))]
    answer = send(proxy, "POST", "/ds", headers, parts if chunked else b"".join(parts))
    assert backend.seen[0].body == b"".join(parts)
    assert "SPARQL-Proxy" not in answer.headers


@pytest.mark.parametrize(
    ("location", "public"),
    [
        ("http://localhost:{port}/ds/?a=1", "/ds/?a=1"),
        ("/login", "/login"),
        ("http://localhost:{port}0/ds", "http://localhost:{port}0/ds"),
    ],
)
def test_a_redirect_is_for_the_client_to_follow(proxy, backend, location, public):
    backend.respond = lambda _: reply(302, b"", f"Location: {location.format(port=backend.port)}")
    answer = send(proxy, "GET", "/ds")
    assert (answer.status, answer.headers["Location"]) == (302, public.format(port=backend.port))
    assert len(backend.seen) == 1


@pytest.mark.parametrize("status", [201, 400, 401, 404, 500, 502, 503, 599])
def test_status_reason_and_body_are_the_backends(proxy, backend, status):
    backend.respond = lambda _: reply(status, b"\xff\x00 why")
    answer = send(proxy, "GET", "/ds?query=ASK%7B%7D")
    assert (answer.status, answer.reason, answer.body) == (status, "Reason", b"\xff\x00 why")
    assert len(backend.seen) == 1


@pytest.mark.parametrize(
    ("method", "head"),
    [
        ("HEAD", b"HTTP/1.1 200 OK\r\nContent-Length: 5\r\n\r\n"),
        ("HEAD", CHUNKED_HEAD),
        ("GET", b"HTTP/1.1 204 No Content\r\n\r\n"),
        ("GET", b"HTTP/1.1 304 Not Modified\r\n\r\n"),
    ],
)
def test_an_answer_without_a_body_gets_none(proxy, backend, method, head):
    backend.respond = lambda _: head
    with connect(proxy, request_bytes(method, "/", {"Connection": "close"})) as client:
        received, _, rest = read_to_end(client).partition(b"\r\n\r\n")
    assert received.startswith(head[:12])
    assert rest == b""
    assert (b"Content-Length: 5" in received) == (b"Content-Length" in head)


@pytest.mark.parametrize("headers", [{}, FORM])
def test_expect_is_answered_here(proxy, backend, headers):
    headers = headers | {"Expect": "100-continue", "Content-Length": 4}
    with connect(proxy, request_bytes("POST", "/ds", headers)) as client:
        assert client.recv(100) == b"HTTP/1.1 100 Continue\r\n\r\n"
        client.sendall(b"data")
        assert read_answer(client).status == 200
    assert (backend.seen[0].body, backend.seen[0].headers["Expect"]) == (b"data", None)


def test_each_part_of_an_answer_is_passed_on_at_once(proxy, backend):
    go_on = threading.Semaphore(0)

    def in_parts(seen):
        for part in (CHUNKED_HEAD, chunk(b"first")):
            seen.connection.sendall(part)
            go_on.acquire(timeout=PATIENCE)
        return chunk(b"")

    backend.respond = in_parts
    with connect(proxy, request_bytes("GET", "/")) as client:
        for expected in (b"200 OK", b"first", b"0\r\n\r\n"):
            assert expected in client.recv(1000)
            go_on.release()


def test_an_upload_is_passed_on_before_it_ends(proxy, backend):
    head = request_bytes("PUT", "/ds", {"Transfer-Encoding": "chunked"})
    with connect(proxy, head + chunk(b"first")) as client:
        eventually(lambda: backend.seen and backend.seen[0].body == b"first")
        client.sendall(chunk(b""))
        assert read_answer(client).status == 200


def test_an_http_1_0_client_gets_no_chunks(proxy, backend):
    backend.respond = lambda _: CHUNKED_HEAD + chunk(b"whole") + chunk(b"")
    request = request_bytes("GET", "/", {"Connection": "keep-alive"}, version="1.0")
    with connect(proxy, request) as client:
        assert read_to_end(client).endswith(b"\r\n\r\nwhole")


def test_more_than_a_hundred_requests_run_at_once(proxy, backend):
    all_arrived = threading.Barrier(130, timeout=PATIENCE)
    backend.respond = lambda _: reply(200, b"%d" % all_arrived.wait())
    with ThreadPoolExecutor(130) as pool:
        answers = pool.map(lambda _: send(proxy, "GET", "/").body, range(130))
        assert len(set(answers)) == 130
