"""A proxy in front of Fuseki, and joins of each shape to an endpoint that has habits."""

import json
from dataclasses import dataclass
from itertools import count

import pytest

from tests.execution.conftest import TURTLE
from tests.execution.support import select
from tests.support.federation import ask, load

SHAPES = {
    "alone": "?s :ref ?x . {asked}",
    "in OPTIONAL": "?s :ref ?x . OPTIONAL {{ {asked} }}",
    "after a SERVICE": "SERVICE <{other}> {{ ?s :ref ?x }} {asked}",
}
each_shape = pytest.mark.parametrize("shape", SHAPES)
each_size = pytest.mark.parametrize("keys", [1, 40, 2000])

_paths = count()


def labels(items, each=1):
    return [f':x{n} :label "label {n} {i}" .' for n in range(items) for i in range(each)]


def unseen(source):
    """A URL of the source that no proxy knows, although its port may have been used before."""
    return f"{source.url}/{next(_paths)}"


@dataclass
class Site:
    """The same data set, bare and through the proxy."""

    bare: str
    proxied: str
    start_source: object

    def join(self, url, keys, shape="alone", body="?x :label ?l", ending=""):
        refs = [f":s{n} :ref :x{n} ." for n in range(keys)]
        self.load(refs)
        other = unseen(self.start_source(refs)) if "other" in SHAPES[shape] else ""
        pattern = SHAPES[shape].format(asked=f"SERVICE <{url}> {{ {body} }}", other=other)
        return select(pattern, ending=ending)

    def load(self, statements):
        load(self.proxied, TURTLE + " ".join(statements))

    def ask(self, query):
        return ask(self.proxied, query)

    def labels_found(self, query):
        """How many rows have a label, which must all differ."""
        answer = self.ask(query)
        assert (answer.status, answer.error) == (200, "")
        found = [
            json.loads(dict(row)["l"])["value"]
            for row in answer.rows.elements()
            if "l" in dict(row)
        ]
        assert len(set(found)) == len(found)
        return len(found)
