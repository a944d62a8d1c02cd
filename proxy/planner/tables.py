"""Keeps a part as text where a table in its place would make Jena treat its neighbours otherwise.

    { SERVICE <a> { ?s :p ?v OPTIONAL { ?s :q ?w } } { BIND(?w AS ?x) ?s :r ?y } }

Jena takes each column of a table for certainly bound. Here it passes ?w into the braces while ?w
looks optional, and would not once it is a column.
"""

from collections import defaultdict

from proxy.planner.outline import Outline, Part
from proxy.syntax import tree


def keep_loose_binders(outline: Outline) -> None:
    """Clear `is_fetchable` of the parts that mention such a variable."""
    parts = [part for site in outline.sites() for part in site.parts]
    readers: defaultdict[str, list[tree.Node]] = defaultdict(list)
    for site in outline.sites():
        for each in site.filters:
            for name in outline.scopes[each].mentioned & outline.rebound:
                readers[name].append(each)
    for part in parts:
        if not part.is_joinable and not _sees_earlier_rows(part):
            for name in filter(part.scope.hazard, part.scope.mentioned & outline.linking):
                readers[name].append(part.element)
    fragile = {
        name
        for part in parts
        if part.is_fetchable and not part.values and not _sees_earlier_rows(part)
        for name in _loosely_bound(part) & readers.keys()
        if any(_are_apart(part.element, reader) for reader in readers[name])
    }
    for part in parts if fragile else ():
        part.is_fetchable &= fragile.isdisjoint(part.scope.mentioned)


def _loosely_bound(part: Part) -> set[str]:
    # Jena overlooks the variable that names a GRAPH.
    return (part.scope.possible - part.scope.certain) | part.scope.needs_iri


def _sees_earlier_rows(part: Part) -> bool:
    return isinstance(part.element, tree.Optional | tree.Bind | tree.Minus)


def _are_apart(one: tree.Node, other: tree.Node) -> bool:
    return one.end <= other.start or other.end <= one.start
