import json
from itertools import count

from tests.server import wire
from tests.support.federation import PREFIX

RESULTS = "application/sparql-results+json"
_folders = count()


def fresh(name):
    """A path that no proxy knows, although the site's port may have been used before."""
    return f"/{next(_folders)}/{name}"


def request(server, query, headers=None):
    headers = {"Accept": RESULTS, **(headers or {})}
    return wire.ask(server, PREFIX + query, "form", headers=headers)


def values(server, query, name):
    """One column's values, sorted. An unbound one is empty."""
    answer = request(server, query)
    assert answer.status == 200, answer.text
    rows = json.loads(answer.text)["results"]["bindings"]
    return sorted(row[name]["value"] if name in row else "" for row in rows)


def table(*rows):
    """SPARQL JSON of rows that map names to terms."""
    names = sorted({name for row in rows for name in row})
    return json.dumps({"head": {"vars": names}, "results": {"bindings": rows}})
