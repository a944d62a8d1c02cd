import pytest

from tests.engine.support import Site
from tests.execution.conftest import endpoint, source  # noqa: F401
from tests.server.conftest import curl  # noqa: F401
from tests.support.proxy import Proxy

DIRECT = ("--direct", "--allow-host", "127.0.0.1")


@pytest.fixture(scope="package")
def proxy(fuseki):
    with Proxy("--backend", fuseki.url, *DIRECT, "--contact", "ops@example.org") as running:
        yield running


@pytest.fixture
def site():
    with Site() as running:
        yield running
