"""What a part costs under each strategy. The unit is one round trip to an endpoint."""

from dataclasses import dataclass
from math import ceil
from typing import NamedTuple

from proxy.planner.outline import Part, Site
from proxy.planner.plan import Strategy
from proxy.planner.sizes import Estimator, Measure, Size
from proxy.settings.planning import PlanningSettings
from proxy.syntax import tree

# With a round trip of 20 ms: 25 µs for a row to reach the backend, 25 more for it to pass through
# the proxy and back, 2 for a row that the backend merely handles, 4 ms for a helper query.
_SENT_ROW = 1 / 800
_FETCHED_ROW = 1 / 800
_LOCAL_ROW = 1 / 10_000
_HELPER_QUERY = 0.2
_DEAD_END_CHANCE = 0.25
_RISK_OF_UNKNOWN_SIZE = 3


class Cost(NamedTuple):
    time: float
    calls: float
    strategy: Strategy | None = None


def _whole(measure: Measure) -> float:
    # Past the probe's cap the size has no upper bound, and a narrowed call never sends more.
    return measure.sent * (_RISK_OF_UNKNOWN_SIZE if measure.is_sent_capped else 1)


@dataclass(frozen=True)
class Tariff:
    """Prices one SERVICE. `forced` overrides the choice wherever that strategy is allowed."""

    settings: PlanningSettings
    forced: Strategy | None = None

    def per_row(self, calls: float, rows: float) -> Cost:
        return Cost(calls + rows * _SENT_ROW, calls, "per-row")

    def batched(self, keys: float, rows: float) -> Cost:
        calls = ceil(keys / self.settings.batch_size)
        trips = ceil(calls / self.settings.endpoint_concurrency)
        moved = (keys + rows) * (_SENT_ROW + _FETCHED_ROW)
        return Cost(trips + calls * _HELPER_QUERY + moved, calls, "batched")

    def once(self, sent: float, kept: float, waits: bool) -> Cost:
        """Unless it `waits`, it is fetched while the first pattern is."""
        time = waits + _HELPER_QUERY + sent * _SENT_ROW + kept * _FETCHED_ROW
        return Cost(time, 1, "once")

    def merged(
        self, measure: Measure | None, shared: set[str], keys: float, rows: float, waits: bool
    ) -> Cost:
        """The cheaper of the two merged strategies."""
        batched = self.batched(keys, rows)
        if measure is None:
            return batched if shared else self.once(rows, rows, waits)
        once = self.once(_whole(measure), measure.counts.rows, waits)
        if not shared:
            return once
        if measure.is_sent_capped or not shared.isdisjoint(measure.typed):
            return batched
        if self.forced:
            return once if self.forced == "once" else batched
        return min(batched, once)


@dataclass(frozen=True)
class Costing:
    """`share` is the part of the answer that a LIMIT lets be worked out."""

    estimator: Estimator
    tariff: Tariff
    fetches_ahead: bool
    share: float = 1.0

    def of(self, site: Site, part: Part, before: Size, after: Size, blind: set[str]) -> Cost:
        """`blind` holds the variables whose values cannot be known ahead."""
        if part.sites:
            return self._of_nested(part, before, blind)
        is_ahead = self.is_fetched(site, part, blind)
        if not isinstance(part.element, tree.Service):
            handled = after.rows * self.share * _LOCAL_ROW
            if is_ahead:
                handled += _HELPER_QUERY + after.rows * _FETCHED_ROW
            return Cost(handled, 0)
        measure = self.estimator.measures.get(part)
        is_first = not before.distinct and before.rows == 1
        # The group's filters run at the backend, so more rows travel than are kept.
        surplus = measure.sent / max(self.estimator.alone(part).rows, 1) if measure else 1
        if is_first or (not part.is_fed and not is_ahead):
            sent = _whole(measure) if measure else after.rows
            fetched = _HELPER_QUERY + after.rows * _FETCHED_ROW if is_ahead else 0
            return Cost(1 + sent * _SENT_ROW + fetched, 1, None if is_first else "once")
        if is_ahead:
            shared = part.scope.mentioned & before.distinct.keys()
            keys = before.keys(shared)
            rows = after.rows * keys / max(before.rows, 1)
            if not part.is_mergeable:
                return self.tariff.per_row(keys, rows * surplus)
            if rows <= self.tariff.settings.max_batch_rows:
                cost = self.tariff.merged(measure, shared, keys, rows * surplus, waits=False)
                return cost._replace(time=cost.time + after.rows * _LOCAL_ROW)
        calls = min(before.rows, max(before.rows * self.share, 1))
        return self.tariff.per_row(calls, after.rows * surplus * calls / max(before.rows, 1))

    def dead_end(self, part: Part, before: Size, after: Size) -> float:
        """Calls that the next step may waste before a LIMIT is reached.

        The rows of one call are alike, so a later pattern that drops some may drop them all.
        Of a cross product's rows it drops nearly all.
        """
        if self.share == 1 or not before.distinct:
            return 0
        chance = 1 if part.scope.mentioned.isdisjoint(before.distinct) else _DEAD_END_CHANCE
        return chance * after.rows / max(before.rows, 1)

    def is_fetched(self, site: Site, part: Part, blind: set[str]) -> bool:
        return (
            self.fetches_ahead
            and site.is_fetchable
            and part.is_fetchable
            and blind.isdisjoint(part.scope.mentioned)
        )

    def newly_blind(self, site: Site, part: Part, before: Size, blind: set[str]) -> set[str]:
        new = part.scope.possible - before.distinct.keys()
        if not self.is_fetched(site, part, blind):
            return new
        return set() if isinstance(part.element, tree.Bind) else new - part.scope.certain

    def entering(self, part: Part, before: Size) -> Size:
        """The rows that the groups inside a part start from."""
        if not part.is_fed and not self.fetches_ahead and not isinstance(part.element, tree.Bind):
            return Size(1, {})
        if isinstance(part.element, tree.Minus):
            return Size(1, {})
        visible = part.scope.mentioned
        return before._replace(distinct={k: n for k, n in before.distinct.items() if k in visible})

    def _of_nested(self, part: Part, before: Size, blind: set[str]) -> Cost:
        time = calls = 0.0
        for site in part.sites:
            size, unknown = self.entering(part, before), set(blind)
            for inner in self.estimator.promising_order(site, size):
                after = self.estimator.after(inner, size)
                cost = self.of(site, inner, size, after, unknown)
                unknown |= self.newly_blind(site, inner, size, unknown)
                time, calls, size = time + cost.time, calls + cost.calls, after
        return Cost(time, calls)
