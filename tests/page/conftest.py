import pytest

from tests.page.browser import Page, chromium, new_tab
from tests.server.wire import Recorder
from tests.support.proxy import Proxy


@pytest.fixture(scope="module")
def browser():
    with chromium() as started:
        yield started


@pytest.fixture
def page(browser):
    with new_tab(browser) as tab:
        yield Page(tab)


@pytest.fixture(scope="module")
def recorder():
    with Recorder() as started:
        yield started


@pytest.fixture
def backend(recorder):
    recorder.reset()
    return recorder


@pytest.fixture(scope="module")
def proxy(recorder):
    """Before one endpoint of the recorder, with no helper queries."""
    quiet = ("--no-statistics", "--backend-kind", "other")
    with Proxy("--backend", f"{recorder.url}/ds", *quiet) as started:
        yield started
