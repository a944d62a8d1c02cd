import pytest

from tests.differential.comparison import comparing


@pytest.fixture(scope="session")
def comparison(fuseki):
    with comparing(fuseki) as comparison:
        yield comparison
