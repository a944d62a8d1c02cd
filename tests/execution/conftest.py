from contextlib import ExitStack

import pytest

from tests.support.federation import load
from tests.support.sources import Source

TURTLE = "@prefix : <http://e/> . @prefix xsd: <http://www.w3.org/2001/XMLSchema#> . "


@pytest.fixture
def endpoint(fuseki):
    """The backend's data set, emptied."""
    load(fuseki.url + "/ds", "")
    return fuseki.url + "/ds"


@pytest.fixture
def source():
    """Start an endpoint on some statements, in which the empty prefix is declared."""

    def start(statements=(), **options):
        return stack.enter_context(Source(TURTLE + " ".join(statements), **options))

    with ExitStack() as stack:
        yield start
