"""What the campaign has found stays fixed."""

import tomllib
from pathlib import Path

import pytest

from tests.differential.test_hazards import HAZARDS

QUERIES = tomllib.loads(Path(__file__).with_name("found.toml").read_text())["queries"]


@pytest.mark.parametrize("name", QUERIES)
def test_the_answer_is_the_same(comparison, name):
    comparison.load(HAZARDS["sources"]["A"], HAZARDS["sources"]["B"])
    answered = comparison.tally["answered"]
    comparison.check(QUERIES[name])
    assert comparison.tally["answered"] == answered + 1
