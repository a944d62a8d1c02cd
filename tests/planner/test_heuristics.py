"""The formulas, their weights and the paper's special cases."""

import pytest

from proxy import optimize
from tests.planner.support import METHODS, order, scores, select


@pytest.mark.parametrize(
    ("pattern", "variables", "weighted", "star", "chain", "unusual"),
    [
        (":a :p :b", 0, 0, 0, 0, 0),
        ("?s ?p ?o", 3, 1.9, 0, 0, 0),
        ("?s :p 1 ; :q 2", 1, 1, 1, 0, 0),
        ("?s :p 1 ; :q 2 ; :r 3", 1, 1, 2, 0, 0),
        ("?s :p 1, 2, 3, 4, 5, 6", 1, 1, 5, 0, 0),
        (":a :p ?o . :b :p ?o", 1, 0.8, 1, 0, 0),
        (":a :p ?x . ?x :p :b", 1, 1, 0, 1, 0),
        (":a :p ?x . :b :p ?x . ?x :p 1, 2", 1, 1, 2, 2, 0),
        (":a ?x :b . ?x :p 1", 1, 1, 0, 0, 1),
        (":a ?x :b . :c :p ?x", 1, 0.8, 0, 0, 1),
        (":a ?x :b . :c ?x :d", 1, 0.1, 0, 0, 1),
        ("[] :p ?o ; :q 1", 1, 0.8, 0, 0, 0),
        ("SELECT ?s { ?s :p ?o . ?o :q ?t, ?u }", 1, 1, 0, 0, 0),
        ("SELECT * { ?s :p ?o }", 2, 1.8, 0, 0, 0),
    ],
)
def test_score_of_one_pattern(pattern, variables, weighted, star, chain, unusual):
    expected = [variables, variables, weighted, weighted / (1 + 0.5 * star + 0.6 * chain + unusual)]
    found = [scores(optimize(select(pattern), method))[0] for method in METHODS]
    assert found == pytest.approx(expected, abs=1e-4)


def test_a_bound_variable_weighs_nothing_but_its_joins_count():
    query = select("?s :p 1", "?s :q ?a ; :r ?b")
    found = {method: scores(optimize(query, method)) for method in METHODS}
    assert found == {"vc": [1, 3], "uvc": [1, 2], "wuvc": [1, 1.6], "jwuvc": [1, 1.0667]}


@pytest.mark.parametrize(
    ("weight", "value", "pattern", "score"),
    [
        ("subject_weight", 0.25, "?s :p :b", 0.25),
        ("object_weight", 0, ":a :p ?o . ?s :p :b", 1),
        ("predicate_weight", 7, ":a ?p :b", 7),
        ("star_weight", 3, "?s :p :a, :b", 0.25),
        ("chain_weight", 4, ":a :p ?x . ?x :p :b", 0.2),
        ("unusual_weight", 9, ":a ?x :b . ?x :p :c", 0.1),
    ],
)
def test_each_weight_sets_the_score(weight, value, pattern, score):
    assert scores(optimize(select(pattern), **{weight: value})) == [score]


def test_weights_decide_the_order_only_in_the_weighted_methods():
    query = select("?x :p :b", ":a :p ?x")
    assert order(optimize(query, "wuvc")) == [2, 1]
    assert order(optimize(query, "wuvc", object_weight=1.1)) == [1, 2]
    assert order(optimize(query, "uvc", object_weight=0.1)) == [1, 2]


@pytest.mark.parametrize("search", ["exact", "greedy"])
@pytest.mark.parametrize(
    ("patterns", "expected"),
    [
        (["?a :p :x", "?b :p :x", "?c :p :x"], [1, 2, 3]),
        (["?a :p :x", "?b :p 'x'"], [2, 1]),
        (["?a :p :x", "?b :p :x FILTER(isIRI(?b))"], [2, 1]),
        (["?a :p 1", "?b :p :x FILTER(isIRI(?b))"], [1, 2]),
        (["?a :p :x", "?b :p 1", "?c :p 1, 2", "?d :p 1"], [3, 2, 4, 1]),
        (["?a :p :x", "?b :p 1, 2, 3, ?c"], [1, 2]),
    ],
    ids=["written order", "literal", "FILTER", "as many", "most first", "no tie"],
)
def test_ties(patterns, expected, search):
    assert order(optimize(select(*patterns), "uvc", search)) == expected


@pytest.mark.parametrize("patterns", [("?a ?b :x", ":x :p ?c"), (":x :p ?c", "?a ?b :x")])
def test_a_tie_is_exact_where_floats_differ(patterns):
    weights = {"subject_weight": 0.2, "predicate_weight": 0.1, "object_weight": 0.3}
    assert not optimize(select(*patterns), "wuvc", **weights).changed


@pytest.mark.parametrize("method", METHODS)
def test_the_two_sides_of_an_optional_are_ordered_separately(method):
    query = """ASK {
        SERVICE <1> { ?a :p ?b, ?c } SERVICE <2> { ?a :p ?b }
        OPTIONAL { SERVICE <3> { ?a :q 1 } }
        SERVICE <4> { ?d :p ?e, ?f } SERVICE <5> { ?d :p 1 }
    }"""
    assert order(optimize(query, method, star_weight=0)) == [2, 1, 3, 5, 4]


@pytest.mark.parametrize("search", ["exact", "greedy"])
@pytest.mark.parametrize("method", METHODS)
def test_a_variable_endpoint_follows_every_sibling_that_holds_it(method, search):
    query = """ASK {
        SERVICE <1> { ?a :p ?e } SERVICE ?e { :a :p 1 }
        SERVICE <3> { ?b :p ?e . ?c :p ?d } SERVICE <4> { ?f :p ?g . ?h :p ?i . ?j :p ?k }
    }"""
    plan = optimize(query, method, search)
    assert order(plan) == [1, 3, 2, 4]
    assert "its endpoint ?e must be bound first" in plan.steps[2].reason


def test_only_projected_variables_count_and_become_bound():
    plan = optimize(select("?s :p ?o . ?t :p ?u", "SELECT ?s { ?s :q ?o, ?t, ?u, ?v }"), "uvc")
    assert (order(plan), scores(plan)) == ([2, 1], [1, 3])
