"""The columns of `SELECT *`, in the order in which Jena lists them (its PatternVars)."""

from collections.abc import Callable, Iterator, Sequence

from proxy.syntax import tree
from proxy.syntax.tree import Element, Group, Select

Arrangement = Callable[[Group], Sequence[Element]]


def as_written(group: Group) -> Sequence[Element]:
    return group.elements


def columns(select: Select, arranged: Arrangement = as_written) -> list[str]:
    """The result's columns, if each group's elements stood as `arranged` gives them."""
    if select.star is None:
        return select.projected
    trailing = select.values.variables if select.values else []
    return list(dict.fromkeys([*_mentions(select.where, arranged), *trailing]))


def _mentions(group: Group, arranged: Arrangement) -> Iterator[str]:
    for element in arranged(group):
        match element:
            case tree.Triples() | tree.Values() | tree.Opaque():
                yield from element.variables
            case tree.Bind():
                yield element.target
            case tree.Select():
                yield from columns(element, arranged)
            case tree.Service() | tree.Optional() | tree.Union() | tree.Graph():
                for inner in tree.groups_in(element):
                    yield from _mentions(inner, arranged)
        # A graph's name follows its contents; a variable endpoint is no column by itself.
        if isinstance(element, tree.Graph) and element.name.kind == "var":
            yield element.name.value
