"""The cases of rewrites.toml: their text, their reasons, and their answers on a real Fuseki."""

import re

import pytest

from proxy import optimize
from proxy.cli.plan_text import describe
from tests.planner.cases import CASES
from tests.planner.support import lines_from, order, syntax_error
from tests.support.sources import Source


def over(cases):
    return pytest.mark.parametrize("case", cases, ids=lambda case: case.title)


@over(CASES)
def test_text_and_reason(case):
    plan = optimize(case.query, **case.options)
    assert plan.query == case.expected
    assert plan.outcome == ("unchanged" if case.expected == case.query else "reordered")
    assert case.reason in describe(plan)
    assert case.reason or plan.changed, "a case that stays as written must say why"
    assert syntax_error(case.expected) is None
    assert optimize(case.expected, **case.options).query == case.expected


@over([case for case in CASES if not case.cannot_run])
def test_same_answer(fuseki, addressed, case):
    before, after = (lines_from(fuseki, addressed(text)) for text in (case.query, case.expected))
    assert len(before) > 1
    assert sorted(after) == sorted(before)


@over(CASES)
def test_a_byte_order_mark_and_crlf_survive(case):
    def saved(text):
        return "\ufeff" + text.replace("\n", "\r\n")

    assert optimize(saved(case.query), **case.options).query == saved(case.expected)


@over(CASES)
def test_lower_case_keywords_and_dollars_change_nothing(case):
    typed = re.sub(r"\b[A-Z_]{2,}\b", lambda word: word[0].lower(), case.query).replace("?", "$")
    clean, plan = optimize(case.query, **case.options), optimize(typed, **case.options)
    assert order(plan) == order(clean)
    assert [step.reason for step in plan.steps] == [step.reason for step in clean.steps]


@pytest.mark.parametrize("form", ["ASK", "SELECT (COUNT(*) AS ?n)", "CONSTRUCT {}", "DESCRIBE ?s"])
def test_the_independent_parser_judges_without_running(form):
    with Source() as source:
        query = f"{form} {{ SERVICE <{source.url}> {{ ?s ?p ?o }} }}"
        assert syntax_error(query) is None
        assert syntax_error(query[:-1])
    assert source.queries == []
