import shutil
import subprocess
import sys
from contextlib import ExitStack

import pytest

from tests.server.federation import two_sources
from tests.server.wire import Recorder
from tests.support.environment import unavailable
from tests.support.proxy import Proxy


@pytest.fixture(scope="session")
def shared_recorder():
    with Recorder() as recorder:
        yield recorder


@pytest.fixture
def backend(shared_recorder):
    shared_recorder.reset()
    return shared_recorder


@pytest.fixture(scope="session")
def proxy(shared_recorder):
    """Sends no helper queries, so that the backend sees the client's requests alone."""
    # aiohttp keeps cookies for a host name, but not for an address.
    url = f"http://localhost:{shared_recorder.port}"
    with Proxy("--backend", url, "--no-statistics", "--backend-kind", "other") as proxy:
        yield proxy


@pytest.fixture
def start_proxy(backend):
    """Start a proxy with more flags. `patch` is Python to run in its process first."""

    def start(*flags, url=backend.url, patch=None, **options):
        if patch:
            program = f"{patch}\nfrom proxy.cli import main\nraise SystemExit(main())"
            options["command"] = (sys.executable, "-c", program)
        quiet = ("--no-statistics", "--backend-kind", "other")
        return stack.enter_context(Proxy("--backend", url, *quiet, *flags, **options))

    with ExitStack() as stack:
        yield start


@pytest.fixture
def federation():
    with two_sources() as sources:
        yield sources


@pytest.fixture(scope="session")
def curl():
    """Run curl and return what it printed."""
    if not shutil.which("curl"):
        unavailable("curl is not installed")

    def run(*arguments):
        command = ["curl", "--silent", "--show-error", "--noproxy", "*", *map(str, arguments)]
        return subprocess.run(command, capture_output=True, check=True, timeout=120).stdout

    return run
