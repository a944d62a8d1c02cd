"""Exact search against brute force, greedy search, and the choice between them."""

import itertools
import math
from fractions import Fraction
from itertools import permutations

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from proxy import optimize
from proxy.planner import search
from proxy.planner.offline import plan_offline
from proxy.settings.planning import PlanningSettings
from tests.planner.support import METHODS, order, select

seeded = settings(derandomize=True, database=None, deadline=None, max_examples=150)

# Few names, so that ties are common. A predicate's variable is never an object, where it could
# take a literal and so be held in place.
triple = st.tuples(
    st.sampled_from(["?a", "?b", "?c", "?p", ":x"]),
    st.sampled_from([":p", ":q", "?p"]),
    st.sampled_from(["?a", "?b", "?d", ":x", "1"]),
)
pattern_lists = st.lists(st.lists(triple, min_size=1, max_size=3), min_size=2, max_size=5)


def variables(pattern):
    return {term for triple in pattern for term in triple if term.startswith("?")}


def literals(pattern):
    return sum(triple[2] == "1" for triple in pattern)


def score(method, pattern, bound):
    """The formulas again, written apart from the planner's."""
    if method in ("vc", "uvc"):
        return len(variables(pattern) - (set() if method == "vc" else bound))
    tenths, reward = 0, 10
    for variable in variables(pattern):
        s, p, o = (column.count(variable) for column in zip(*pattern, strict=True))
        tenths += 0 if variable in bound else 10 if s else 8 if o else 1
        reward += 5 * (max(s - 1, 0) + max(o - 1, 0)) + 6 * min(s, o)
        reward += 10 * (min(s, p) + min(p, o) + max(p - 1, 0))
    return Fraction(tenths, reward if method == "jwuvc" else 10)


def planned(patterns, method, mode):
    query = select(*(" . ".join(map(" ".join, pattern)) for pattern in patterns))
    return [position - 1 for position in order(optimize(query, method, mode))]


@seeded
@given(pattern_lists, st.sampled_from(METHODS))
def test_exact_search_finds_what_brute_force_finds(patterns, method):
    def rank(items):
        cost, bound = 0, set()
        for before, item in enumerate(items):
            cost += score(method, patterns[item], bound) * (len(items) - before)
            bound |= variables(patterns[item])
        return cost, [-literals(patterns[item]) for item in items], items

    best = min(permutations(range(len(patterns))), key=rank)
    assert planned(patterns, method, "exact") == list(best)


@seeded
@given(pattern_lists, st.sampled_from(METHODS))
def test_greedy_search_takes_the_cheapest_pattern_each_time(patterns, method):
    items, bound = planned(patterns, method, "greedy"), set()
    for before, taken in enumerate(items):
        ranks = [
            (score(method, patterns[item], bound), -literals(patterns[item]), item)
            for item in items[before:]
        ]
        assert min(ranks)[-1] == taken
        bound |= variables(patterns[taken])


@seeded
@given(st.integers(1, 5), st.randoms(use_true_random=True))
def test_exact_search_under_any_costs_and_constraints(size, chance):
    costs = [[chance.randrange(3) for _ in range(size)] for _ in range(1 << size)]
    allowed, after = chance.sample(range(size), size), [0] * size
    for at, item in enumerate(allowed):
        after[item] = sum(1 << earlier for earlier in allowed[:at] if chance.random() < 0.3)

    def total(items):
        steps = [(sum(1 << each for each in items[:at]), item) for at, item in enumerate(items)]
        if any(after[item] & ~placed for placed, item in steps):
            return float("inf")
        return sum(costs[placed][item] for placed, item in steps)

    best = min(permutations(range(size)), key=total)
    assert search.exact(after, lambda placed, item: costs[placed][item]) == list(best)


def misleading(size):
    """Greedy search starts with the first pattern; the second makes all the rest free."""
    return select("?x :p 1", *["?a :p ?b"] * (size - 1))


@pytest.mark.parametrize(
    ("size", "options", "is_exact"),
    [
        (5, {"search": "greedy"}, False),
        (12, {}, True),
        (13, {}, False),
        (5, {"max_exact": 5}, True),
        (6, {"max_exact": 5}, False),
        (13, {"search": "exact", "search_timeout": 600}, True),
        (search.EXACT_LIMIT + 1, {"search": "exact"}, False),
    ],
)
def test_which_search_runs(size, options, is_exact):
    plan = plan_offline(misleading(size), PlanningSettings(method="uvc", **options))
    assert order(plan) == ([*range(2, size + 1), 1] if is_exact else [*range(1, size + 1)])


def test_auto_goes_greedy_once_a_query_has_used_up_its_steps():
    chooser = search.Search("auto", 12, search.Budget(0))
    deadlines = [chooser.order(12, lambda deadline: deadline) for _ in range(7)]
    assert deadlines == [math.inf] * 5 + [None] * 2


def test_exact_search_out_of_time_gives_way_to_greedy_and_says_so():
    def plan(**options):
        return plan_offline(misleading(6), PlanningSettings(method="uvc", **options))

    late = plan(search="exact", search_timeout=0)
    assert order(late) == order(plan(search="greedy")) != order(plan(search="exact"))
    assert "greedy: exact search took longer than --search-timeout" in late.reason
    assert "greedy" not in plan(search="exact").reason + plan(search_timeout=0).reason


def test_all_runs_of_a_query_share_the_time_of_exact_search(monkeypatch):
    ticks = itertools.count()
    monkeypatch.setattr(search, "monotonic", lambda: next(ticks))
    chooser = search.Search("exact", 12, search.Budget(20))

    def searched(deadline):
        return deadline and search.exact([0] * 3, lambda *_: 1, deadline)

    assert [chooser.order(3, searched) for _ in range(4)] == [[0, 1, 2]] * 2 + [None] * 2
