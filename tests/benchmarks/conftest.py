import pytest

from benchmarks.federation.lab import opened
from benchmarks.federation.queries import BASE, ENDPOINTS, LOCAL

# Sizes differ everywhere, so that a wrong count cannot come out right by chance.
FACTS = {
    "cities": [(f"city{n}", "in", f"land{n % 3}") for n in range(7)],
    "airports": [(f"port{n}", "in", f"land{n % 2}") for n in range(5)],
    "countries": [(f"land{n}", "area", n) for n in range(4)],
    "iso": [("land0", "code", 10), ("land1", "code", 11)],
    "flights": [(f"flight{n}", "number", n) for n in range(3000)],
    LOCAL: [("me", "visited", f"land{n}") for n in (1, 2, 9)],
}


def term(value):
    if isinstance(value, int):
        return f'"{value}"^^<http://www.w3.org/2001/XMLSchema#integer>'
    return f"<{BASE}ns/{value}>"


@pytest.fixture(scope="package")
def tiny_data(tmp_path_factory):
    folder = tmp_path_factory.mktemp("federation")
    for name in (*ENDPOINTS, LOCAL):
        lines = [" ".join(map(term, fact)) + " .\n" for fact in FACTS.get(name, [])]
        (folder / f"{name}.nt").write_text("".join(lines))
    return folder


@pytest.fixture(scope="package")
def lab(tiny_data, fuseki_installed):
    with opened(tiny_data) as lab:
        yield lab
