"""`from proxy import optimize`: its arguments, its result and its limits."""

import subprocess
import sys

import pytest

from proxy import Plan, optimize
from proxy.planner.offline import plan_offline
from proxy.settings.planning import PlanningSettings
from tests.planner.pathological import READABLE, TWO_CALLS, UNREADABLE, where
from tests.planner.support import order

QUERY = where(TWO_CALLS)


def test_the_plan_tells_where_each_pattern_came_from():
    query = "ASK {\r\n  SERVICE <a> { ?s ?p ?o }\r\n  SERVICE <b> { ?s <q> 1 }\r\n}"
    plan = optimize(query)
    assert isinstance(plan, Plan)
    assert (plan.original, plan.header()) == (query, "reordered; method=jwuvc")
    assert [(s.endpoint, s.line, s.column, s.planned_position, s.score) for s in plan.steps] == [
        ("b", 3, 3, 1, 1.0),
        ("a", 2, 3, 2, 0.9),
    ]


def test_it_needs_neither_the_server_nor_the_engine():
    script = "import sys, proxy; proxy.optimize('ASK {}'); print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", script], text=True).split()
    assert {"aiohttp", "rdflib"}.isdisjoint(loaded)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "best"}, "method: expected one of vc, uvc, wuvc, jwuvc, got 'best'"),
        ({"search": None}, "search: expected a string, got None"),
        ({"star_weight": -1}, "star_weight: expected a number of at least 0, got -1"),
        ({"object_weight": float("nan")}, "object_weight: expected a number, got nan"),
        ({"function_iris": [1]}, "function_iris: expected a list of strings"),
        ({"function_iris": None}, "function_iris: expected a list of strings, got None"),
    ],
)
def test_a_wrong_argument_is_named(options, message):
    with pytest.raises(ValueError, match=message):
        optimize(QUERY, **options)


def test_bytes_are_refused():
    with pytest.raises(TypeError, match="query: expected str, got bytes"):
        optimize(QUERY.encode())


@pytest.mark.parametrize("weight", [0, 1e-300, 1e6])
def test_extreme_weights_give_finite_scores(weight):
    plan = optimize(QUERY, subject_weight=weight, object_weight=weight, predicate_weight=weight)
    assert all(0 <= step.score < float("inf") for step in plan.steps)


@pytest.mark.parametrize(
    ("text", "is_off"),
    [
        (f"# sparql-proxy: off\n{QUERY}", True),
        (f"\ufeff##SPARQL-Proxy : OFF, it is tuned\r\n{QUERY}", True),
        (f"{QUERY} # sparql-proxy:off", True),
        (f"# sparql-proxy: off\n{QUERY} and no query", True),
        (f"# sparql-proxy: offline\n{QUERY}", False),
        (f"# do not write sparql-proxy: off\n{QUERY}", False),
        (where(f"{TWO_CALLS} FILTER(?o != '''\n# sparql-proxy: off\n''')"), False),
        (where(f"{TWO_CALLS} FILTER(?o != <#sparql-proxy:off>)"), False),
    ],
)
def test_the_comment_that_turns_it_off(text, is_off):
    plan = optimize(text)
    assert (plan.query == text, plan.reason == "a comment turns the proxy off") == (is_off, is_off)


def test_the_size_limit_counts_bytes():
    query = QUERY + " # é"
    assert plan_offline(query, PlanningSettings(max_optimize_bytes=len(query) + 1)).changed
    plan = plan_offline(query, PlanningSettings(max_optimize_bytes=len(query)))
    assert (plan.query, plan.reason) == (query, f"the query is over {len(query)} bytes")


@pytest.mark.parametrize(
    ("opening", "inner", "closing"),
    [
        ("{", TWO_CALLS, "}"),
        ("OPTIONAL {", TWO_CALLS, "}"),
        ("GRAPH <g> {", TWO_CALLS, "}"),
        ("SERVICE <e> {", TWO_CALLS, "}"),
        ("FILTER EXISTS {", TWO_CALLS, "}"),
        ("BIND(EXISTS {", TWO_CALLS, "} AS ?b)"),
        ("SELECT * {", TWO_CALLS, "}"),
        ("SELECT (EXISTS {", TWO_CALLS, "} AS ?b) {}"),
        ("[ <p> ", "1", "]"),
        ("(", "1", ")"),
        ("<< <s> <p> ", "1", ">>"),
    ],
)
def test_the_highest_nesting_limit_fits_the_stack(opening, inner, closing):
    def plan(depth):
        query = where(opening * depth + inner + closing * depth)
        return plan_offline(query, PlanningSettings(max_nesting=100))

    assert plan(98).reason.startswith(("patterns were", "nothing is", "the query has no SERVICE"))
    assert plan(100).reason.startswith("the query is nested more than 100 deep")
    assert plan(5000).outcome == "unchanged"


@pytest.mark.parametrize(
    ("shape", "repeats", "reason"),
    [
        ("triples", 20_000, "the query is over 262144 bytes"),
        ("FILTERs", 499, "the group has more than 500 elements"),
        ("deep braces", 1000, "the query has too many groups and variables to plan quickly"),
        ("empty braces", 5000, "the query has too many groups and variables to plan quickly"),
        ("long prefix", 2000, "the query is too long with its IRIs written in full"),
    ],
)
def test_past_a_limit_the_query_stays_as_written(shape, repeats, reason):
    query = READABLE[shape](repeats)
    plan = optimize(query)
    assert (plan.outcome, plan.query) == ("unchanged", query)
    assert plan.reason.startswith(reason)


def test_two_hundred_calls_are_still_planned():
    calls = " ".join(f"SERVICE <e> {{ ?v{n} <p> ?v{n + 1} }}" for n in range(199))
    assert order(optimize(where(calls + " SERVICE <e> { ?v0 <p> 1 }"))) == [200, *range(1, 200)]


def lines_run(text):
    """Python's share of the work. Time inside a regular expression is for the benchmark to see."""
    count = 0

    def trace(*_):
        nonlocal count
        count += 1
        return trace

    previous = sys.gettrace()
    sys.settrace(trace)
    try:
        optimize(text)
    finally:
        sys.settrace(previous)
    return count


# Quadratic up to a fixed ceiling, which is tested above and timed by benchmarks/scaling.py.
CAPPED = ("runs ", "12 calls", "relative bases", "long base")
# So is the search in one group: these are measured past the size at which it stops.
SEARCHED = ("BINDs", "SERVICEs", "empty braces", "sub-selects")


@pytest.mark.parametrize("name", [n for n in UNREADABLE | READABLE if not n.startswith(CAPPED)])
def test_work_grows_linearly(name, monkeypatch):
    shape = (UNREADABLE | READABLE)[name]
    if name in SEARCHED:
        monkeypatch.setattr("proxy.planner.guards.MAX_GROUP_ELEMENTS", 10)
    optimize(shape(6))  # Fills the caches.
    small, medium, large = (lines_run(shape(repeats)) for repeats in (12, 24, 48))
    assert large - medium <= 2.05 * (medium - small)
