import pytest

from tests.direct.conftest import DIRECT, site  # noqa: F401
from tests.execution.conftest import TURTLE, endpoint, source  # noqa: F401
from tests.execution.public import unseen
from tests.execution.test_rehearsal import KEYS, THINGS
from tests.kept.support import KEEP
from tests.support.federation import PREFIX, ask, load
from tests.support.proxy import Proxy
from tests.support.sources import Source


@pytest.fixture(scope="package")
def warm(fuseki):
    """A new JVM may take a second over its first call, and a slow answer is not kept."""
    with Source() as nothing:
        for _ in range(3):
            ask(fuseki.url + "/ds", f"SELECT * {{ SERVICE <{nothing.url}> {{ ?s ?p ?o }} }}")
    return fuseki


@pytest.fixture(scope="package")
def default(warm):
    with Proxy("--backend", warm.url, *KEEP) as running:
        yield running


@pytest.fixture(scope="package")
def direct(warm):
    with Proxy("--backend", warm.url, *KEEP, *DIRECT) as running:
        yield running


@pytest.fixture(params=["default", "direct"])
def proxy(request):
    return request.getfixturevalue(request.param)


@pytest.fixture
def things(source):  # noqa: F811
    return source(THINGS)


@pytest.fixture
def joined(endpoint):  # noqa: F811
    """Loads references to so many things, and returns the query with <A> filled in."""

    def join(template, remote, keys=KEYS):
        url = remote if isinstance(remote, str) else unseen(remote)
        refs = (f":s{n} :ref :x{n} ; :at <{url}> ; :number {n} ." for n in range(keys))
        load(endpoint, TURTLE + " ".join(refs))
        return PREFIX + template.replace("<A>", f"<{url}>")

    return join
