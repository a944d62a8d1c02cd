"""What Jena's algebra has at the top of an element, which decides how Jena joins it."""

from proxy.syntax import functions, tree


def bare_values(element: tree.Element) -> tree.Values | None:
    """The VALUES block that an element comes down to once its braces are gone."""
    while not isinstance(element, tree.Values):
        groups = tree.groups_in(element)
        is_transparent = isinstance(element, tree.Union) or _is_plain_star(element)
        if not is_transparent or len(groups) != 1 or len(groups[0].elements) != 1:
            return None
        element = groups[0].elements[0]
    return element


def refuses_rows(element: tree.Element) -> bool:
    """Whether JoinClassifier evaluates it once, for a BIND, GROUP, ORDER or slice on top.

    Only estimates rely on this.
    """
    while True:
        if isinstance(element, tree.Bind):
            return True
        if isinstance(element, tree.Select) and (
            element.slice
            or element.computed
            or "ORDER" in element.keywords
            or functions.aggregates(element)
        ):
            return True
        groups = tree.groups_in(element)
        if isinstance(element, tree.Optional | tree.Filter) or len(groups) != 1:
            return False
        inner = groups[0].elements
        if not inner or any(isinstance(each, tree.Filter) for each in inner):
            return False
        if len(inner) > 1:
            return isinstance(inner[-1], tree.Bind)
        element = inner[0]


def _is_plain_star(element: tree.Element) -> bool:
    return (
        isinstance(element, tree.Select)
        and element.star is not None
        and not (element.keywords or element.slice or element.values)
    )
