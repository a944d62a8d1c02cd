"""The targets and tables of the speed section."""

from collections.abc import Iterable
from statistics import geometric_mean, median

from benchmarks.federation.lab import Run
from benchmarks.federation.network import LATENCY
from benchmarks.federation.speed import FUSEKI, Result
from benchmarks.report import Findings, Target, kilobytes, milliseconds, table, times

_COST = "ms / calls / kB"


def findings(results: list[Result]) -> Findings:
    blocks = [
        "### All queries together",
        _summary(results),
        _endpoint_share(results),
        "### Where the proxy loses",
        _losses(results),
        f"### Each query beside other engines ({_COST})",
        _beside_others(results),
        f"### Each query cold and warm, best- and worst-written ({_COST})",
        _cold_and_warm(results),
    ]
    return Findings("speed", targets(results), blocks)


def quick_findings(results: list[Result]) -> Findings:
    others = engines_in(results)
    header = ("Query", "SPARQL-Proxy", "ms", "Calls", "kB", "Floor", "Cold")
    rows = [
        (
            each.case,
            each.warm.proxy_header,
            milliseconds(each.warm.seconds),
            each.warm.calls,
            kilobytes(each.warm.bytes),
            milliseconds(each.floor),
            milliseconds(each.proxy_worst.cold.seconds),
            *(times(speedups([each], name).get(str(each.case), 0)) for name in others),
        )
        for each in results
    ]
    blocks = [table((*header, *others), rows, 2), "The baselines are from an earlier run."]
    return Findings("quick", targets(results), blocks)


def engines_in(results: list[Result]) -> list[str]:
    return [name for name in results[0].baselines if all(name in r.baselines for r in results)]


def speedups(results: list[Result], engine: str, measure: str = "seconds") -> dict[str, float]:
    """The engine's cost over the proxy's, for each query that the engine did not get wrong."""
    return {
        str(each.case): getattr(each.baselines[engine], measure) / getattr(each.warm, measure)
        for each in results
        if not each.baselines[engine].fault and not each.warm.fault
    }


def targets(results: list[Result]) -> list[Target]:
    found = []
    for engine, measure, least, goal in (
        (FUSEKI, "seconds", 7, "7x as fast as the best-written form on bare Fuseki"),
        ("Oxigraph", "seconds", 2.5, "2.5x as fast as Oxigraph"),
        ("Oxigraph", "bytes", 10, "10x fewer bytes than Oxigraph"),
        ("Comunica", "seconds", 1, "Faster than Comunica"),
    ):
        if engine in engines_in(results) and (ratios := speedups(results, engine, measure)):
            ratio = geometric_mean(ratios.values())
            over = f" over {len(ratios)} queries" if len(ratios) < len(results) else ""
            found.append(Target(goal, times(ratio) + over, ratio >= least))
    if ratios := speedups(results, FUSEKI):
        slowest = min(ratios, key=ratios.__getitem__)
        goal = "No query under 0.8x the speed of its best-written form on bare Fuseki"
        figure = f"{times(ratios[slowest])} ({slowest})"
        found.insert(1, Target(goal, figure, ratios[slowest] >= 0.8))
    extra = median(each.proxy_worst.cold.seconds - each.warm.seconds for each in results)
    goal = "Cold adds about one round trip (median under two)"
    figure = f"{extra * 1000:.0f} ms, {extra / LATENCY:.1f} round trips"
    return [*found, Target(goal, figure, extra < 2 * LATENCY)]


def _summary(results: list[Result]) -> str:
    floor = geometric_mean(each.floor for each in results)
    series = {
        "Proxy, worst-written, warm": [each.warm for each in results],
        "Proxy, worst-written, cold": [each.proxy_worst.cold for each in results],
        "Proxy, best-written, warm": [each.proxy_best.warm for each in results],
        "Proxy, best-written, cold": [each.proxy_best.cold for each in results],
    }
    for engine in engines_in(results):
        series[f"{engine}, best-written"] = [each.baselines[engine] for each in results]
    services = geometric_mean(each.case.query.services for each in results)
    rows = [("Floor: one round trip a SERVICE", milliseconds(floor), f"{services:.1f}", "", "", "")]
    for label, runs in series.items():
        if right := [run for run in runs if not run.fault]:
            rows.append(
                (
                    label,
                    milliseconds(_typical(run.seconds for run in right)),
                    f"{_typical(run.calls for run in right):.1f}",
                    kilobytes(round(_typical(run.bytes for run in right))),
                    sum(run.timed_out for run in runs),
                    len(runs) - len(right),
                )
            )
    return table(("Geometric mean", "ms", "Calls", "kB", "Timed out", "Wrong or failed"), rows)


def _typical(values: Iterable[float]) -> float:
    """The geometric mean. An engine may time out before its first call, hence the lower bound."""
    return geometric_mean(value or 1 for value in values)


def _endpoint_share(results: list[Result]) -> str:
    series = {"the proxy": [each.warm for each in results]}
    series |= {name: [each.baselines[name] for each in results] for name in engines_in(results)}
    shares = [
        f"{sum(run.overrun for run in runs) / sum(run.seconds for run in runs):.1%} for {name}"
        for name, runs in series.items()
    ]
    return f"Waiting for the endpoints' own work, as a share of the time: {', '.join(shares)}."


def _losses(results: list[Result]) -> str:
    rows = [
        (
            each.case,
            engine,
            milliseconds(each.baselines[engine].seconds),
            milliseconds(each.warm.seconds),
            times(ratio),
        )
        for engine in engines_in(results)
        for each in results
        if (ratio := speedups([each], engine).get(str(each.case), 1)) < 1
    ]
    header = ("Query", "Loses to", "Its ms", "Proxy's ms", "Proxy's speed")
    return table(header, rows, text_columns=2) if rows else "No query is faster on another engine."


def _beside_others(results: list[Result]) -> str:
    others = engines_in(results)
    rows = [
        (
            each.case,
            milliseconds(each.floor),
            _cost(each.warm),
            *(_cost(each.baselines[engine]) for engine in others),
        )
        for each in results
    ]
    return table(("Query", "Floor, ms", "Proxy, worst-written", *others), rows)


def _cold_and_warm(results: list[Result]) -> str:
    rows = [
        (
            each.case,
            _cost(each.fuseki_worst)
            if each.fuseki_worst
            else f"- / {each.case.calls[each.case.worst]:,} / -",
            _cost(each.proxy_worst.cold),
            _cost(each.proxy_best.cold),
            _cost(each.proxy_best.warm),
        )
        for each in results
    ]
    proxied = ("Proxy, worst, cold", "Proxy, best, cold", "Proxy, best, warm")
    return table(("Query", "Fuseki, worst", *proxied), rows)


def _cost(run: Run) -> str:
    if run.fault:
        return "wrong or failed"
    bound = "over " if run.timed_out else ""
    return f"{bound}{milliseconds(run.seconds)} / {run.calls:,} / {kilobytes(run.bytes)}"
