"""Each query's answer and the calls of all its orders, worked out once and kept beside the data."""

import hashlib
import json
from pathlib import Path

from benchmarks.federation import answers, truth
from benchmarks.federation.lab import Case, Lab
from benchmarks.federation.queries import Query
from benchmarks.report import say
from tests.support.fuseki import VERSION


def cases_for(queries: list[Query], lab: Lab) -> list[Case]:
    oracle = truth.Oracle(lab.folder)
    code = "".join(Path(path).read_text() for path in (__file__, truth.__file__, answers.__file__))
    cases = []
    for query in queries:
        key = hashlib.sha256(f"{query} {VERSION} {code}".encode()).hexdigest()[:10]
        path = lab.folder / f"{query.name}-{key}.json"
        if not path.exists():
            say(f"Counting the partial joins of {query.name}")
            staged = path.with_suffix(".part")
            staged.write_text(json.dumps(_surveyed(query, oracle, lab)))
            staged.replace(path)
        expected, calls = json.loads(path.read_text())
        cases.append(Case(query, expected, dict(zip(query.orders(), calls, strict=True))))
    return cases


def _surveyed(query: Query, oracle: truth.Oracle, lab: Lab) -> tuple[answers.Rows, list[int]]:
    expected = oracle.answer(query)
    if not query.stops_early:
        return expected, [oracle.calls(query, order) for order in query.orders()]
    case = Case(query, expected, {})
    runs = [lab.run(lab.fuseki, case, order, delayed=False) for order in query.orders()]
    if any(run.fault for run in runs):
        raise RuntimeError(f"bare Fuseki gave no right answer to {query.name}")
    return expected, [run.calls for run in runs]
