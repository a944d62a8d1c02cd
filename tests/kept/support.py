import json
import re

from tests.direct.support import RESULTS
from tests.server import wire

KEEP = ("--keep-answers", "600")
JOIN = "SELECT * { ?s :ref ?x SERVICE <A> { ?x :label ?l } }"
SILENT = JOIN.replace("SERVICE", "SERVICE SILENT")
SINGLE = "SELECT * { SERVICE <A> { :x1 :label ?l } }"
KEYLESS_FIRST = "SELECT * { SERVICE <A> { ?x :label ?l } SERVICE <A> { ?x :label ?m } }"
# One for each way in which answers are kept.
WAYS = {"by key": JOIN, "by call": SILENT, "one call": SINGLE, "no keys": KEYLESS_FIRST}


def send(proxy, query, headers=None, **parameters):
    return wire.ask(
        proxy, query, "form", "/ds", {"Accept": RESULTS, **(headers or {})}, **parameters
    )


def labels_in(answer):
    assert answer.status == 200, answer.text
    rows = json.loads(answer.text)["results"]["bindings"]
    return sorted(row["l"]["value"] for row in rows if "l" in row)


def kept(answer):
    """The number in the header."""
    found = re.search(r"; kept=(\d+)", answer.headers["SPARQL-Proxy"])
    return int(found[1]) if found else 0


def calls(*sources):
    """Those since it was last asked."""
    made = []
    for source in sources:
        source.wait_until_idle()
        made += source.queries
        source.forget()
    return made


def keys_in(queries):
    return {int(number) for query in queries for number in re.findall(r"[/:]x(\d+)", query)}
