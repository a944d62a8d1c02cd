"""Sizes from partitions, with no server."""

import pytest

from proxy.planner.offline import plan_from_void
from proxy.settings.planning import PlanningSettings
from proxy.settings.void import Partition, ReadEntry

ENTRY = ReadEntry()
ENTRY.address = "a.test"
ENTRY.description = {
    ("http://e/City", None): Partition(1000),
    (None, "http://e/name"): Partition(9000, 9000, 9000),
    (None, "http://e/in"): Partition(6000, 6000, 200),
    ("http://e/City", "http://e/in"): Partition(1000),
    (None, "http://e/tag"): Partition(10_000),
    (None, "http://e/gone"): Partition(0, 0, 0),
}


@pytest.mark.parametrize(
    ("body", "rows"),
    [
        ("?x a :City", 1000),
        ("?x :in ?y", 6000),
        ("?x :in :NO", 30),
        (":oslo :in ?x", 1),
        ("?x a :City ; :in :NO", 5),
        ("?x :in ?y ; :name ?n", 6000),
        ("?x :in [ :name 'Norway' ]", 1),
        ("?x :tag 'a'", 100),
        ("?x :gone ?y", 1),
        ("GRAPH :g { ?x a :City } OPTIONAL { ?x :name 'a' } BIND(1 AS ?one)", 1000),
        ("{ ?x a :City } UNION { ?x :in :NO }", 1030),
        ("?x :in ?y FILTER(?y != :NO)", 2000),
        ("?x :unheard ?y", None),
        ("?x a :Town", None),
        ("?x :in+ ?y", None),
        ("?x ?p ?y", None),
        ("{ SELECT ?x { ?x a :City } LIMIT 1 }", None),
    ],
)
def test_rows(body, rows):
    query = f"PREFIX : <http://e/> SELECT * {{ SERVICE <https://a.test/> {{ {body} }} }}"
    (step,) = plan_from_void(query, PlanningSettings(void=(ENTRY,))).steps
    assert (step.counts and step.counts.rows) == rows
