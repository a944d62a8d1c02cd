import pytest

from tests.support.environment import unavailable
from tests.support.fuseki import VERSION, Fuseki, jars_for, java_for
from tests.support.maven import JavaUnavailable


@pytest.fixture(scope="session")
def fuseki_installed():
    """For tests that start a Fuseki of their own."""
    try:
        java_for(VERSION)
        jars_for(VERSION)
    except JavaUnavailable as error:
        unavailable(str(error))


@pytest.fixture(scope="session")
def fuseki(fuseki_installed):
    """A shared Fuseki with a writable data set at /ds. A test that needs data loads it first."""
    with Fuseki("--ping", "--stats", "--mem", "/ds") as server:
        yield server


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        if "fuseki_installed" in item.fixturenames:
            item.add_marker(pytest.mark.fuseki)
