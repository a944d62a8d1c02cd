"""The cases of rewrites.toml, whose first lines describe their fields."""

import tomllib
from dataclasses import dataclass, field
from pathlib import Path

from tests.support.federation import PREFIX

_FILE = tomllib.loads(Path(__file__).with_name("rewrites.toml").read_text(encoding="utf-8"))


@dataclass(frozen=True)
class Case:
    title: str
    query: str
    expected: str
    reason: str = ""
    options: dict = field(default_factory=dict)
    cannot_run: str = ""


def _case(query, expected=None, **rest):
    return Case(query=PREFIX + query, expected=PREFIX + (expected or query), **rest)


CASES = [_case(**entry) for entry in _FILE["case"]]
DATA = {name: PREFIX + trig for name, trig in _FILE["data"].items()}
