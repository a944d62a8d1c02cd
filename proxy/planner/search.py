"""Finds the cheapest order of n items whose cost depends only on the *set* placed before them.

Sets are bit masks. `after[i]` is the set that must precede item i. Of equally cheap orders, the
one nearest the written order wins.
"""

from collections.abc import Callable, Sequence

Step = Callable[[int, int], float]

# Memory and time double with each item, so even `--search exact` stops here.
EXACT_LIMIT = 16
# Steps that `auto` spends on exact search in one query: about four runs of twelve.
_AUTO_STEPS = 100_000


def exact(after: Sequence[int], step: Step) -> list[int]:
    """Dynamic programming over subsets, in O(2^n * n) calls of `step(placed, item)`."""
    everything = (1 << len(after)) - 1
    items = [(item, 1 << item, needs) for item, needs in enumerate(after)]
    rest: list[float] = [0] * (everything + 1)
    choice = [0] * (everything + 1)
    for placed in range(everything - 1, -1, -1):
        best: float | None = None
        for item, bit, needs in items:
            if not placed & bit and needs & placed == needs:
                cost = step(placed, item) + rest[placed | bit]
                if best is None or cost < best:
                    best, choice[placed] = cost, item
        rest[placed] = best or 0
    order, placed = [], 0
    while placed != everything:
        order.append(choice[placed])
        placed |= 1 << order[-1]
    return order


def greedy(after: Sequence[int], step: Step) -> list[int]:
    """Takes the cheapest remaining item at each step."""
    order: list[int] = []
    remaining, placed = list(range(len(after))), 0
    while remaining:
        ready = [item for item in remaining if after[item] & placed == after[item]]
        costs = [step(placed, item) for item in ready]
        order.append(ready[costs.index(min(costs))])
        remaining.remove(order[-1])
        placed |= 1 << order[-1]
    return order


class Search:
    """Chooses between the two for each run of one query."""

    def __init__(self, mode: str, max_exact: int) -> None:
        self._mode, self._max_exact = mode, max_exact
        self._steps_left = _AUTO_STEPS

    def is_exact_for(self, size: int) -> bool:
        if self._mode != "auto":
            return self._mode == "exact" and size <= EXACT_LIMIT
        if size > self._max_exact or self._steps_left <= 0:
            return False
        self._steps_left -= (size << size) // 2
        return True
