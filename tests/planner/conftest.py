import pytest

from tests.planner.cases import DATA
from tests.support.federation import load
from tests.support.sources import Source


@pytest.fixture(scope="module")
def addressed(fuseki):
    """Serves the data of rewrites.toml. Yields a function that points <A> and <B> at it."""
    with Source() as a, Source() as b:

        def address(text):
            return text.replace("<A>", f"<{a.url}>").replace("<B>", f"<{b.url}>")

        a.load(DATA["A"])
        b.load(address(DATA["B"]))
        load(fuseki.url + "/ds", DATA["local"])
        yield address
