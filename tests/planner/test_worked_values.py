"""The best order and its cost for the listings of Yannakis, Fafalios and Tzitzikas (2018)."""

import re
from itertools import permutations

import pytest

from proxy import optimize
from tests.planner.support import METHODS, cost, order, scores, select
from tests.support.environment import SHARED

PAPER = SHARED / "reference" / "paper.tex"

# By the listing's label: the order and cost for vc, uvc, wuvc and jwuvc.
WORKED = {
    "vc_example": [("21", 2.5), ("21", 2.0), ("21", 1.45), ("21", 1.45)],
    "uvc_example": [("213", 5.0), ("132", 3.3333), ("132", 2.6667), ("312", 2.0)],
    "wuvc_example": [("123", 2.0), ("123", 1.3333), ("321", 0.6333), ("321", 0.6333)],
    "jwuvc_example": [("312", 2.0), ("123", 1.3333), ("123", 1.3333), ("213", 0.7917)],
    "uvc_example2": [("231", 4.3333), ("231", 2.6667), ("231", 2.4), ("123", 1.7)],
}

SAME_SHAPES = {
    "vc_example": select("?ship ?fact ?value", "?ship :flag :Malta"),
    "uvc_example": select(
        ":Flight7 :from ?origin ; :crew ?pilot ; :to ?target",
        "?pilot :rank ?rank",
        "?pilot :home ?origin ; :base ?target",
    ),
    "wuvc_example": select("?river :mouth :Baltic", ":Riga :on ?river", ":Riga ?link :Tartu"),
    "jwuvc_example": select(
        "?port :coast :Baltic ; :union :EU",
        ":Riga :ferry ?port . ?port :ferry :Kiel",
        ":Riga ?link :Kiel . ?link :name 'twin town'",
    ),
    "uvc_example2": select(
        "?flight :from ?origin ; :to ?target ; :crew ?pilot",
        "?pilot :rank :Captain",
        "?pilot :home ?origin ; :base ?target",
    ),
    "introExample": """SELECT ?port (COUNT(?ship) AS ?ships) {
        SERVICE <registry> { ?line :calls ?port }
        SERVICE <timetable> { ?trip :to ?port . ?trip :season ?season }
        SERVICE ?port { ?ship :berth ?port }
    } GROUP BY ?port""",
}


@pytest.fixture(params=["same shapes", "paper"])
def listings(request):
    if request.param == "same shapes":
        return SAME_SHAPES
    if not PAPER.is_file():
        pytest.skip("the paper is not in ../shared/reference")
    figure = r"\\begin\{Verbatim\}\[.*?\](.*?)\\end\{Verbatim\}.*?\\label\{fig:(\w+)\}"
    return {label: text for text, label in re.findall(figure, PAPER.read_text("utf-8"), re.DOTALL)}


def calls_in(query):
    return re.findall(r"SERVICE [^{]+\{[^}]+\}", query)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("label", WORKED)
def test_best_order_and_cost(listings, label, method):
    best, least = WORKED[label][METHODS.index(method)]
    plan, written = optimize(listings[label], method), calls_in(listings[label])
    assert calls_in(plan.query) == [written[int(number) - 1] for number in best]
    assert cost(plan) == pytest.approx(least, abs=1e-4)


def test_scores_of_the_patterns_alone(listings):
    alone = [optimize(f"ASK {{ {call} }}") for call in calls_in(listings["jwuvc_example"])]
    assert [scores(plan) for plan in alone] == [[0.6667], [0.625], [0.5]]


def test_greedy_order(listings):
    assert order(optimize(listings["uvc_example2"], "uvc", "greedy")) == [2, 3, 1]


@pytest.mark.parametrize("search", ["exact", "greedy"])
@pytest.mark.parametrize("method", METHODS)
def test_the_co_authors_query_in_every_written_order(listings, method, search):
    query = listings["introExample"]
    calls = calls_in(query)
    head, tail = query.partition(calls[0])[0], query.rpartition(calls[-1])[2]
    # Only jwuvc rewards the second pattern's star join. By hand, with weights 3, 2 and 1:
    # 1 2 3 costs 3 * 1.8 + 2 * 1.2 + 1 = 8.8, and 2 1 3 costs 3 * 1.7333 + 2 * 1 + 1 = 8.2.
    best = [calls[1], calls[0], calls[2]] if method == "jwuvc" else calls
    for written in permutations(calls):
        plan = optimize(head + "\n".join(written) + tail, method, search)
        assert calls_in(plan.query) == best
