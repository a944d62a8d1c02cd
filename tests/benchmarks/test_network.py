import json
import time
from contextlib import closing
from http.client import HTTPConnection
from urllib.parse import urlencode, urlsplit

import pytest

from benchmarks.federation.network import BYTES_PER_SECOND, LATENCY, serving

EVERYTHING = "SELECT * { ?s ?p ?o }"
FORM = urlencode({"query": EVERYTHING})


@pytest.fixture(scope="module")
def network(tiny_data):
    with serving(tiny_data) as network:
        yield network


def call(url, method="GET", body="", media_type="text/plain"):
    parts = urlsplit(url)
    target = f"{parts.path}?{FORM}" if method == "GET" else parts.path
    with closing(HTTPConnection(parts.netloc)) as connection:
        connection.request(method, target, body, {"Content-Type": media_type})
        response = connection.getresponse()
        return response.status, response.read(), len(target) + len(body)


@pytest.mark.parametrize(
    "form",
    [
        ("GET",),
        ("POST", FORM, "application/x-www-form-urlencoded"),
        ("POST", EVERYTHING, "application/sparql-query"),
    ],
)
def test_a_call_is_counted_with_its_bytes_in_its_own_session(network, form):
    session, other = network.session(), network.session()
    _, answer, sent = call(session.urls["cities"], *form)
    assert len(json.loads(answer)["results"]["bindings"]) == 7
    assert session.traffic()[:2] == (1, sent + len(answer))
    assert other.traffic()[:2] == (0, 0)


def test_an_answer_takes_at_least_the_latency_and_its_transfer(network):
    session = network.session()
    call(session.urls["flights"])
    session.reset(delayed=True)
    started = time.monotonic()
    _, answer, _ = call(session.urls["flights"])
    assert len(answer) / BYTES_PER_SECOND > LATENCY
    assert time.monotonic() - started >= LATENCY + len(answer) / BYTES_PER_SECOND


def test_a_session_that_is_cut_off_refuses_calls(network):
    session = network.session()
    session.cut_off()
    assert call(session.urls["cities"])[0] == 410
