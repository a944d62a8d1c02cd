"""Keeps blank nodes from becoming wildcards.

Jena writes a blank node from one pattern into the next SERVICE call, where it matches anything.
By the standard it matches nothing there, so a filter gives the standard's answer:

    { SERVICE <a> { ?s :p ?v } SERVICE <b> { ?s :v 1 } }
    { SERVICE <b> { ?s :v 1 } SERVICE <a> { ?s :p ?v } FILTER(!isBlank(?s)) }
"""

from collections import Counter
from itertools import accumulate

from proxy.planner.guards import looks_bound
from proxy.planner.outline import Part, Site
from proxy.syntax import tree


def never_joined_as_blank(site: Site) -> set[str]:
    """Variables that a SERVICE and another part both bind: no blank node satisfies both."""
    binders = Counter(variable for part in site.parts for variable in part.scope.certain)
    remote = set().union(*(part.scope.from_service for part in site.parts))
    return {variable for variable in remote if binders[variable] > 1} - looks_bound(site)


def unfilterable(site: Site) -> set[str]:
    """Variables that reach a SERVICE, but whose filter could drop a right answer."""
    sent = set().union(*(part.scope.sent for part in site.parts))
    known = set().union(*(part.scope.never_blank for part in site.leading))
    return sent - known - never_joined_as_blank(site)


def filters_needed(site: Site, order: list[Part]) -> list[str]:
    """The variables to filter when a group's parts run in `order`."""
    if order == site.as_run:
        return []
    written, planned = _binders(site.as_run), _binders(order)
    advanced = _advanced(site.as_run, order)
    needed = []
    for variable in sorted(never_joined_as_blank(site)):
        first = planned[variable][0]
        if variable in first.scope.never_blank:
            continue
        is_reordered = planned[variable] != written[variable]
        exposed = [part for part in planned[variable] if is_reordered or part in advanced]
        is_new_source = first is not written[variable][0]
        if is_new_source or any(_chokes_on_blank(part, variable) for part in exposed):
            needed.append(variable)
    return needed


def _advanced(written: list[Part], planned: list[Part]) -> set[Part]:
    """The parts that now run before one which they used to follow."""
    place = {part: position for position, part in enumerate(planned)}
    latest = accumulate((place[part] for part in written), max)
    return {part for part, last in zip(written, latest, strict=True) if place[part] < last}


def _binders(order: list[Part]) -> dict[str, list[Part]]:
    binders: dict[str, list[Part]] = {}
    for part in order:
        for variable in part.scope.certain:
            binders.setdefault(variable, []).append(part)
    return binders


def _chokes_on_blank(part: Part, variable: str) -> bool:
    # Outside the subjects and objects of one block of triples, a blank node is a syntax error.
    # The pattern that used to weed it out may now come later.
    if variable not in part.scope.sent:
        return False
    element = part.element
    is_plain = isinstance(element, tree.Service) and len(element.body.elements) == 1
    is_plain = is_plain and isinstance(tree.groups_in(element)[0].elements[0], tree.Triples)
    return not is_plain or variable in part.scope.needs_iri
