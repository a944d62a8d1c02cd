"""From a client's text to an Outline, or to the reason why it goes on as written."""

import re

from proxy.planner.analysis import analyse
from proxy.planner.outline import Outline
from proxy.planner.plan import Plan
from proxy.planner.report import as_written
from proxy.settings.planning import PlanningSettings
from proxy.syntax.cursor import TooDeep
from proxy.syntax.parser import parse
from proxy.syntax.tokens import UnreadableQuery, tokenize

_OPT_OUT = re.compile(r"#+\s*sparql-proxy\s*:\s*off\b", re.IGNORECASE)


def read(query: str, settings: PlanningSettings) -> Outline | Plan:
    limit = settings.max_optimize_bytes
    if len(query) > limit or len(query.encode(errors="surrogatepass")) > limit:
        return as_written(query, "unchanged", f"the query is over {limit} bytes", settings)
    try:
        tokens, comments = tokenize(query)
        if any(_OPT_OUT.match(comment) for comment in comments):
            return as_written(query, "unchanged", "a comment turns the proxy off", settings)
        parsed = parse(query, tokens, settings.max_nesting)
    except TooDeep as error:
        return as_written(query, "unchanged", f"the query is {error}", settings)
    except UnreadableQuery as error:
        return as_written(query, "unparsed", str(error), settings)
    return analyse(parsed, settings.function_iris)
