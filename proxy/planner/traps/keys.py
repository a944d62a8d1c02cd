"""Follows the rows so far down to each SERVICE: which variables reach it, and which do not."""

from collections.abc import Iterator
from dataclasses import dataclass, field

from proxy.planner.traps.jena_joins import (
    Cause,
    Refusal,
    Usage,
    Usages,
    filters,
    join_refusal,
    patterns,
)
from proxy.syntax import functions, tree
from proxy.syntax.scope import Scopes


@dataclass
class Keys:
    """Of the variables that an element mentions, those that are bound outside it."""

    passed: set[str] = field(default_factory=set)
    withheld: dict[str, Refusal] = field(default_factory=dict)
    # Those of `passed` that Jena has written into the pattern, so that no join can withhold them.
    substituted: set[str] = field(default_factory=set)
    # The passed, the withheld, and those that only a later pattern binds.
    outside: set[str] = field(default_factory=set)

    def within(self, names: set[str]) -> "Keys":
        withheld = {name: self.withheld[name] for name in names if name in self.withheld}
        return Keys(self.passed & names, withheld, self.substituted & names, self.outside & names)

    def offer(self, names: set[str], refusal: Refusal | None) -> None:
        self.outside |= names
        if refusal:
            self.withheld = dict.fromkeys(names | self.passed, refusal) | self.withheld
            self.passed = set(self.substituted)
        else:
            self.passed |= names


class Flow:
    def __init__(self, scopes: Scopes, usages: Usages) -> None:
        self._scopes, self._usages = scopes, usages

    def services(self, element: tree.Element, keys: Keys) -> Iterator[tuple[tree.Service, Keys]]:
        """Each SERVICE that the backend itself calls."""
        if not self._scopes[element].has_service:
            return
        if _is_run_row_by_row(element):
            keys.substituted = set(keys.passed)
        if isinstance(element, tree.Service):
            yield element, keys
        elif isinstance(element, tree.Select):
            yield from self._select(element, keys)
        else:
            for group in tree.groups_in(element):
                yield from self._group(group, keys)

    def _select(self, select: tree.Select, keys: Keys) -> Iterator[tuple[tree.Service, Keys]]:
        where = self._usages.of_group(select.where)
        if select.values and not functions.aggregates(select):
            ends_with_bind = _ends_with_bind(select.where.elements) and not filters(select.where)
            refusal = self._late(select.values, where, bool(select.computed) or ends_with_bind)
            _offer_late(keys, select.values, refusal)
        yield from self._group(select.where, keys)
        rows = where.fixed | where.loose.keys()
        for group in tree.groups_in(select)[1:]:
            yield from self._group(group, Keys(rows, outside=rows))

    def _group(self, group: tree.Group, entry: Keys) -> Iterator[tuple[tree.Service, Keys]]:
        scopes, elements, left = self._scopes, patterns(group), Usage()
        remote: dict[tree.Element, Keys] = {}
        for index, element in enumerate(elements):
            if isinstance(element, tree.Values) and remote:
                refusal = self._late(element, left, _ends_with_bind(elements[:index]))
                for keys in remote.values():
                    _offer_late(keys, element, refusal)
            if scopes[element].has_service:
                names = scopes[element].mentioned
                keys = remote[element] = entry.within(names)
                is_joined = index > 0 or isinstance(element, tree.Optional | tree.Minus)
                refusal = self._usages.refusal(left, element) if is_joined else None
                keys.offer(set(filter(left.binds, names)), refusal)
            self._usages.extend(left, element, is_first=index == 0)
        for element, keys in remote.items():
            scope = scopes[element]
            keys.outside.update(filter(left.binds, scope.mentioned - scope.possible))
            yield from self.services(element, keys)
        for each in filters(group):
            keys = entry.within(names := scopes[each].mentioned)
            keys.offer(set(filter(left.binds, names)), None)
            yield from self.services(each, keys)

    def _late(self, values: tree.Values, left: Usage, follows_bind: bool) -> Refusal | None:
        """Why Jena does not run a VALUES ahead of the patterns before it, as it mostly does."""
        if follows_bind:
            return Refusal(Cause.LATE_VALUES, values)
        return join_refusal(self._usages[values], left)


def _is_run_row_by_row(element: tree.Element) -> bool:
    if isinstance(element, tree.Union):
        return len(element.branches) > 1
    return isinstance(element, tree.Optional | tree.Graph)


def _offer_late(keys: Keys, values: tree.Values, refusal: Refusal | None) -> None:
    keys.outside.update(values.variables)
    if refusal:
        keys.withheld = dict.fromkeys(values.variables, refusal) | keys.withheld
    else:
        keys.passed.update(name for name in values.variables if name not in keys.withheld)


def _ends_with_bind(elements: list[tree.Element]) -> bool:
    return bool(elements) and isinstance(elements[-1], tree.Bind)
