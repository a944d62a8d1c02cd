"""Time, calls and bytes through the proxy, beside bare Fuseki, other engines and the floor."""

import json
from dataclasses import asdict, dataclass, field
from pathlib import Path

from benchmarks.federation import engines, timing
from benchmarks.federation.engines import Engine
from benchmarks.federation.lab import Case, Lab, Run
from benchmarks.federation.network import LATENCY
from benchmarks.federation.timing import Proxied
from benchmarks.report import progress

FUSEKI = "Fuseki"
# The JVM needs about this many to compile its hot paths, whichever queries are picked.
_WARM_UP_QUERIES = 300


@dataclass
class Result:
    case: Case
    proxy_worst: Proxied
    baselines: dict[str, Run] = field(default_factory=dict)
    """The best-written form on each other engine, by the engine's name."""
    proxy_best: Proxied | None = None
    fuseki_worst: Run | None = None

    @property
    def warm(self) -> Run:
        """The run that the targets are about."""
        return self.proxy_worst.warm

    @property
    def floor(self) -> float:
        return self.case.query.services * LATENCY


def measure(lab: Lab, cases: list[Case], rivals: list[str]) -> list[Result]:
    results, best_orders = [], []
    with engines.proxy(lab.fuseki) as proxy:
        lab.warm_up(lab.fuseki, cases)
        _warm_up_proxy(lab, proxy, cases)
        for case in progress("Fuseki and proxy", cases):
            best, on_fuseki = timing.best_written(lab, case)
            best_orders.append(best)
            results.append(
                Result(
                    case,
                    timing.through_proxy(lab, proxy, case, case.worst),
                    {FUSEKI: on_fuseki},
                    timing.through_proxy(lab, proxy, case, best),
                    timing.worst_written(lab, case),
                )
            )
    for name in rivals:
        with engines.RIVALS[name](lab.folder) as rival:
            for case, best, result in zip(progress(name, cases), best_orders, results, strict=True):
                result.baselines[rival.name] = timing.on_rival(lab, rival, case, best)
    _save_baselines(lab, results)
    return results


def measure_proxy_alone(lab: Lab, cases: list[Case]) -> list[Result]:
    """For profiling: the baselines are those that earlier runs left."""
    saved = _saved_baselines(lab)
    if missing := [str(case) for case in cases if str(case) not in saved]:
        raise SystemExit(f"no baseline for {', '.join(missing)}: run --only speed first")
    with engines.proxy(lab.fuseki) as proxy:
        _warm_up_proxy(lab, proxy, cases)
        return [
            Result(
                case,
                timing.through_proxy(lab, proxy, case, case.worst),
                {engine: Run(**run) for engine, run in saved[str(case)].items()},
            )
            for case in progress("proxy", cases)
        ]


def _warm_up_proxy(lab: Lab, proxy: Engine, cases: list[Case]) -> None:
    lab.warm_up(proxy, cases * max(1, _WARM_UP_QUERIES // len(cases)))


def _baselines_file(lab: Lab) -> Path:
    return lab.folder / "baselines.json"


def _saved_baselines(lab: Lab) -> dict[str, dict[str, dict]]:
    path = _baselines_file(lab)
    return json.loads(path.read_text()) if path.exists() else {}


def _save_baselines(lab: Lab, results: list[Result]) -> None:
    saved = _saved_baselines(lab)
    for result in results:
        runs = {engine: asdict(run) for engine, run in result.baselines.items()}
        saved.setdefault(str(result.case), {}).update(runs)
    _baselines_file(lab).write_text(json.dumps(saved))
