import pytest

from tests.server.federation import two_sources
from tests.support.proxy import Proxy


@pytest.fixture(scope="module")
def proxy(fuseki):
    with Proxy("--backend", fuseki.url, "--probe-timeout", 60) as started:
        yield started


@pytest.fixture
def federation():
    with two_sources() as sources:
        yield sources
