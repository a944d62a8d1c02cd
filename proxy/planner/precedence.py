"""Which parts of a run must stay before which.

    SERVICE <a> { ?s :p ?v }  BIND(?v + 1 AS ?w)  SERVICE <b> { ?t :q ?w }  SERVICE <c> { ?s :r 1 }

Here <a> stays before the BIND and the BIND before <b>, while <c> may go anywhere.
"""

from graphlib import CycleError, TopologicalSorter
from itertools import pairwise

from proxy.planner.cardinality import UNUSUAL, Measures, Statistics
from proxy.planner.outline import Part, Site
from proxy.syntax import tree


def constrain(run: list[Part], certain_before: set[str], unfilterable: set[str]) -> None:
    """Fill in each part's `after`."""
    keep_binds_in_scope(run, certain_before)
    keep_blank_node_sources(run, unfilterable)
    if bind_endpoints_first(run):
        _break_cycles(run)


def constrain_by_data(site: Site, written: list[Part], statistics: Statistics) -> None:
    """Add what is known, and not known, of the patterns. `written` is the order as it runs."""
    certain = set[str]().union(*(part.scope.certain for part in site.leading))
    for run in site.runs:
        if len(run) > 1:
            keep_spellings(run, certain, statistics.measures)
            keep_keys(site, sorted(run, key=written.index), certain, statistics)
            _break_cycles(run)
        certain.update(*(part.scope.certain for part in run))


def keep_spellings(run: list[Part], certain_before: set[str], measures: Measures) -> None:
    spellings: dict[str, set[int]] = {}
    for part in run:
        for variable, spelling in measures[part].typed.items() if part in measures else ():
            spellings.setdefault(variable, set()).add(spelling)
    for variable, seen in spellings.items():
        if variable not in certain_before and (len(seen) > 1 or UNUSUAL in seen):
            first, *others = (part for part in run if variable in part.scope.possible)
            for other in others:
                _chain([first, other], f"stores may spell the literals in ?{variable} differently")


def keep_keys(
    site: Site, run: list[Part], certain_before: set[str], statistics: Statistics
) -> None:
    binders: dict[str, Part] = {}
    for part in run:
        services = [(site, part)] if part.endpoint else part.services()
        if not all(statistics.may_be_broad(*service) for service in services):
            for variable in sorted((part.scope.sent - certain_before) & binders.keys()):
                reason = f"nothing shows that its endpoint answers fully without ?{variable}"
                _chain([binders[variable], part], reason)
        binders = dict.fromkeys(part.scope.possible, part) | binders


def keep_binds_in_scope(run: list[Part], certain_before: set[str]) -> None:
    certain = set(certain_before)
    for bind in run:
        if isinstance(bind.element, tree.Bind):
            target = bind.element.target
            reads = set(bind.element.expression.variables) - certain_before
            for other in run:
                is_earlier = other.index < bind.index
                # A later pattern cannot change a value that is there already.
                inputs = other.scope.possible & (reads if is_earlier else reads - certain)
                if other is not bind and (inputs or target in other.scope.mentioned):
                    pair = [other, bind] if is_earlier else [bind, other]
                    verb = f"reads ?{min(inputs)}" if inputs else f"binds ?{target}"
                    _chain(pair, f"a BIND {verb}")
        certain |= bind.scope.certain


def keep_blank_node_sources(run: list[Part], unfilterable: set[str]) -> None:
    for variable in sorted(unfilterable):
        binders = [part for part in run if variable in part.scope.certain]
        _chain(binders, f"?{variable} could be a blank node, and no FILTER can rule that out")


def bind_endpoints_first(run: list[Part]) -> bool:
    """The paper's rule: `SERVICE ?v` follows every sibling that holds ?v."""
    callers = [part for part in run if (part.endpoint or "").startswith("?")]
    for caller in callers:
        endpoint = caller.endpoint or ""
        for other in run:
            if other.endpoint != endpoint and endpoint[1:] in other.scope.possible:
                caller.after[other] = f"its endpoint {endpoint} must be bound first"
    return bool(callers)


def _chain(parts: list[Part], reason: str) -> None:
    for earlier, later in pairwise(parts):
        later.after.setdefault(earlier, reason)


def _break_cycles(run: list[Part]) -> None:
    try:
        TopologicalSorter({part: part.after for part in run}).prepare()
    except CycleError:
        for part in run:
            part.after.clear()
        _chain(run, "the variable endpoints depend on each other")
