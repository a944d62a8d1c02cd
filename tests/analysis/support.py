import json

from tests.server.wire import ask
from tests.support.federation import PREFIX

STREAM = {"Accept": "application/x-ndjson"}
# A key at the end of a path that may be empty cannot be sent as VALUES.
REHEARSED = "?x :label? ?l FILTER isLiteral(?l)"


def refs(count):
    return [f":s{n} :ref :x{n} ." for n in range(count)]


def labels(count):
    return [f':x{n} :label "label {n}" .' for n in range(count)]


def joined(first, second, pattern="?x :label ?l"):
    """Its SERVICE patterns are on lines 2 and 3."""
    return f"""{PREFIX} SELECT * {{
      SERVICE <{getattr(first, "url", first)}> {{ ?s :ref ?x }}
      SERVICE <{getattr(second, "url", second)}> {{ {pattern} }} }}"""


def request(proxy, query, form="form", headers=None, **parameters):
    parameters = {"endpoint": "/ds", "analyze": "true"} | parameters
    return ask(proxy, query, form, "/_proxy/explain", headers, **parameters)


def analyze(proxy, query, *arguments, **options):
    answer = request(proxy, query, *arguments, **options)
    assert answer.status == 200, answer.text
    return json.loads(answer.body)["analysis"]


def steps(analysis, *fields, kinds=("step",)):
    return [tuple(s[field] for field in fields) for s in analysis["steps"] if s["kind"] in kinds]


def calls_by_endpoint(analysis):
    return {each["endpoint"]: each["calls"] for each in analysis["endpoints"]}
