"""How one query is timed on each engine."""

from dataclasses import dataclass, replace

from benchmarks.federation.engines import Engine
from benchmarks.federation.lab import Case, Lab, Run
from benchmarks.federation.network import LATENCY, Session
from benchmarks.federation.queries import Order

RIVAL_TIMEOUT = 5.0
MOST_CALLS_TIMED = 300
_REPEATS = 3
_REPEAT_SECONDS = 1.0
_MOST_CONTENDERS = 3


@dataclass(frozen=True)
class Proxied:
    cold: Run
    warm: Run


def through_proxy(lab: Lab, proxy: Engine, case: Case, order: Order) -> Proxied:
    lab.run(proxy, case, order, delayed=False)
    session = lab.network.session()  # New URLs, of which the proxy knows nothing.
    cold = lab.run(proxy, case, order, session)
    return Proxied(cold, _median_run(lab, proxy, case, order, session))


def best_written(lab: Lab, case: Case) -> tuple[Order, Run]:
    """The order with the fewest calls, unless one with more calls but fewer bytes is faster."""
    session = lab.network.session()
    order, run = case.best, _median_run(lab, lab.fuseki, case, case.best, session)
    for other in sorted(case.calls, key=case.calls.__getitem__)[1 : 1 + _MOST_CONTENDERS]:
        if case.calls[other] * LATENCY < 0.7 * run.seconds:
            contender = _median_run(lab, lab.fuseki, case, other, session)
            if contender.seconds < run.seconds:
                order, run = other, contender
    return order, run


def worst_written(lab: Lab, case: Case) -> Run | None:
    """None if it would take too long."""
    if case.calls[case.worst] > MOST_CALLS_TIMED:
        return None
    return lab.run(lab.fuseki, case, case.worst)


def on_rival(lab: Lab, rival: Engine, case: Case, order: Order) -> Run:
    session = lab.network.session()
    # The warm-up gets twice the time, since the rival may just have been restarted.
    first = lab.run(rival, case, order, session, delayed=False, timeout=2 * RIVAL_TIMEOUT)
    if first.timed_out or first.fault:
        return replace(first, seconds=RIVAL_TIMEOUT)
    return _median_run(lab, rival, case, order, session, RIVAL_TIMEOUT)


def _median_run(
    lab: Lab,
    engine: Engine,
    case: Case,
    order: Order,
    session: Session,
    timeout: float | None = None,
) -> Run:
    """A short run is noisy, so it is repeated. Of two runs the faster counts."""
    runs: list[Run] = []
    while len(runs) < _REPEATS and sum(run.seconds for run in runs) < _REPEAT_SECONDS:
        runs.append(lab.run(engine, case, order, session, timeout=timeout))
        if runs[-1].fault:
            return runs[-1]
    return sorted(runs, key=lambda run: run.seconds)[(len(runs) - 1) // 2]
