import pytest

from tests.execution.conftest import endpoint, source  # noqa: F401
from tests.support.proxy import Proxy


@pytest.fixture(scope="session")
def proxy(fuseki):
    with Proxy("--backend", fuseki.url, "--probe-timeout", 60) as started:
        yield started
