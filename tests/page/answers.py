"""Answers for a recorder to give."""

import json

from tests.server.wire import reply

JSON = "Content-Type: application/sparql-results+json"
TRIPLES = "Content-Type: application/n-triples"


def table(*values, column="x"):
    """One column. A value is a term, or the text of a literal."""
    terms = [{"type": "literal", "value": v} if isinstance(v, str) else v for v in values]
    document = {"head": {"vars": [column]}, "results": {"bindings": [{column: t} for t in terms]}}
    return reply(200, json.dumps(document).encode(), JSON)


def boolean(value):
    return reply(200, json.dumps({"head": {}, "boolean": value}).encode(), JSON)


def graph(*lines):
    return reply(200, "".join(f"{line} .\n" for line in lines).encode(), TRIPLES)


def is_as_written(seen):
    return seen.headers["SPARQL-Proxy"] == "off"


def both_ways(written, planned):
    """For `Recorder.respond`. None stands for silence until the client hangs up."""
    return lambda seen: (written if is_as_written(seen) else planned) or seen.wait_for_hang_up()
