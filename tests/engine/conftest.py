import pytest
import rdflib

from tests.engine.support import Site, engine_with


@pytest.fixture(autouse=True)
def literals_as_written(monkeypatch):
    """What `prepare_process` does in the engine's own process."""
    monkeypatch.setattr(rdflib, "NORMALIZE_LITERALS", False)


@pytest.fixture
def site():
    with Site() as running:
        yield running


@pytest.fixture
def engine():
    return engine_with()
