"""Reading a Plan, and an independent parser's opinion of a query."""

import re
from urllib.parse import urlencode
from urllib.request import Request, urlopen

from pyoxigraph import Literal, Store, Variable

METHODS = ("vc", "uvc", "wuvc", "jwuvc")


def select(*patterns):
    """One SERVICE for each pattern, the nth of them at <n>."""
    calls = (f"SERVICE <{n}> {{ {pattern} }}" for n, pattern in enumerate(patterns, 1))
    return f"SELECT * {{ {' '.join(calls)} }}"


def order(plan, group=1):
    """The written positions of a group's patterns, as planned."""
    return [step.written_position for step in plan.steps if step.group == group]


def scores(plan):
    return [step.score for step in plan.steps]


def cost(plan):
    """The paper's cost of the planned order."""
    n = len(plan.steps)
    return sum(score * (n - before) / n for before, score in enumerate(scores(plan)))


def syntax_error(query):
    """Oxigraph's complaint, or None. The query is never run.

    Oxigraph has no call that only parses, but it refuses to substitute an unknown variable
    between parsing and running. Should that change, no IRI is left that it could call.
    """
    harmless = re.sub(r"(?i)<http", "<x-http", query.removeprefix("\ufeff"))
    unknown = {Variable("in_no_query"): Literal("")}
    try:
        Store().query(harmless, base_iri="x-http://base/", substitutions=unknown)
    except SyntaxError as error:
        return str(error)
    except RuntimeError:
        return None
    raise AssertionError("Oxigraph went on to run the query")


def lines_from(fuseki, query):
    """Fuseki's answer in CSV, whose first line names the columns, or in N-Triples."""
    accept = {"Accept": "text/csv, application/n-triples"}
    request = Request(fuseki.url + "/ds", urlencode({"query": query}).encode(), accept)
    with urlopen(request) as response:
        return response.read().decode().splitlines()
