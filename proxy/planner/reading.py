"""From a client's text to an Outline, or to the reason why it goes on as written."""

import re

from proxy.planner.analysis import analyse
from proxy.planner.outline import Outline
from proxy.planner.plan import Plan
from proxy.planner.report import as_written
from proxy.settings.planning import PlanningSettings
from proxy.syntax import jena
from proxy.syntax.cursor import OverLimit
from proxy.syntax.parser import parse
from proxy.syntax.tokens import Token, UnreadableQuery, tokenize

OPT_OUT = re.compile(r"#+\s*sparql-proxy\s*:\s*off\b", re.IGNORECASE)
# Under a second of planning (benchmarks/scaling.py). Queries that people write stay below 500.
_MAX_EFFORT = 20_000
_EFFORT_OF_GROUP = 6


def read(query: str, settings: PlanningSettings) -> Outline | Plan:
    if is_too_long(query, settings):
        reason = f"the query is over {settings.max_optimize_bytes} bytes"
        return as_written(query, "unchanged", reason, settings)
    try:
        tokens, comments = tokenize(query)
        if any(OPT_OUT.match(comment) for comment in comments):
            return as_written(query, "unchanged", "a comment turns the proxy off", settings)
        if "exists" in query.lower() and jena.swaps_a_body(tokens):
            return as_written(query, "unchanged", jena.SWAPS_A_BODY, settings)
        if is_too_intricate(tokens):
            reason = "the query has too many groups and variables to plan quickly"
            return as_written(query, "unchanged", reason, settings)
        parsed = parse(query, tokens, settings.max_nesting)
    except OverLimit as error:
        return as_written(query, "unchanged", f"the query is {error}", settings)
    except UnreadableQuery as error:
        return as_written(query, "unparsed", str(error), settings)
    return analyse(parsed, settings.function_iris)


def is_too_long(query: str, settings: PlanningSettings) -> bool:
    limit = settings.max_optimize_bytes
    return len(query) > limit or len(query.encode(errors="surrogatepass")) > limit


def is_too_intricate(tokens: list[Token]) -> bool:
    """The analysis handles each group and variable once for every group around it."""
    effort = depth = 0
    for key, _, _, _ in tokens:
        if key == "var":
            effort += depth
        elif key == "{":
            depth += 1
            effort += depth + _EFFORT_OF_GROUP
        elif key == "}" and depth:
            depth -= 1
    return effort > _MAX_EFFORT
