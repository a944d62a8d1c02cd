"""The chart of docs/benchmarks.md: a row for each query, a mark for each engine."""

from pathlib import Path

import matplotlib
from matplotlib.figure import Figure
from matplotlib.ticker import StrMethodFormatter

from benchmarks.federation.speed import Result
from benchmarks.federation.speed_report import engines_in

# Okabe and Ito's colours, and a shape each, for readers who cannot tell colours apart.
_MARKS = {
    "Fuseki": ("s", "#d55e00"),
    "Oxigraph": ("^", "#009e73"),
    "Comunica": ("D", "#cc79a7"),
}


def draw(results: list[Result], path: Path) -> None:
    results = sorted(results, key=lambda each: each.baselines["Fuseki"].seconds)
    figure = Figure(figsize=(9, 1.8 + 0.22 * len(results)), layout="constrained")
    axes = figure.subplots()
    rows = range(len(results))
    floors = [each.floor * 1000 for each in results]
    axes.scatter(floors, rows, marker="|", color="#555555", label="Floor")
    for engine in engines_in(results):
        marker, colour = _MARKS[engine]
        runs = {row: each.baselines[engine] for row, each in enumerate(results)}
        runs = {row: run for row, run in runs.items() if not run.fault}
        axes.scatter(
            [run.seconds * 1000 for run in runs.values()],
            list(runs),
            s=26,
            marker=marker,
            facecolors=["none" if run.timed_out else colour for run in runs.values()],
            edgecolors=colour,
            label=f"{engine}, best-written",
        )
    proxied = [each.warm.seconds * 1000 for each in results]
    axes.scatter(proxied, rows, color="#0072b2", label="Proxy, worst-written")
    axes.set_yticks(rows, [str(each.case) for each in results], fontsize=9)
    axes.set_ylim(-0.8, len(results) - 0.2)
    axes.set_xscale("log")
    axes.xaxis.set_major_formatter(StrMethodFormatter("{x:,.0f}"))
    axes.set_xlabel("Milliseconds, warm (log scale; a hollow mark timed out)")
    axes.grid(color="#e5e5e5")
    axes.set_axisbelow(True)
    axes.spines[["top", "right"]].set_visible(False)
    figure.legend(loc="outside upper center", ncols=5, frameon=False, fontsize=9, handletextpad=0)
    # Text stays text, and equal figures give an equal file.
    with matplotlib.rc_context({"svg.fonttype": "none", "svg.hashsalt": "benchmarks"}):
        figure.savefig(path, metadata={"Date": None})
