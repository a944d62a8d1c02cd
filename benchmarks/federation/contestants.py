"""Who takes part in the speed section, and with which form of each query."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import dataclass

from benchmarks.federation import engines, rivals, void
from benchmarks.federation.engines import Engine
from benchmarks.federation.lab import Lab

DELAYS = (20, 100)
"""Milliseconds a call."""
FUSEKI = "fuseki"
"""The baseline, which takes part in every comparison."""


@dataclass(frozen=True)
class Contestant:
    label: str
    start: Callable[[Lab], AbstractContextManager[Engine]]
    is_worst_written: bool = False
    delays: tuple[int, ...] = DELAYS[:1]
    """Those at which it runs unless it is asked for by name."""
    is_jvm: bool = False


def _proxy(*flags: str) -> Callable[[Lab], AbstractContextManager[Engine]]:
    return lambda lab: engines.proxy(lab.fuseki, *flags)


CONTESTANTS = {
    "proxy": Contestant("Proxy", _proxy(), is_worst_written=True, delays=DELAYS),
    "direct": Contestant(
        "Proxy `--direct`",
        _proxy("--direct", "--allow-host", "127.0.0.1"),
        is_worst_written=True,
        delays=DELAYS,
    ),
    "void": Contestant("Proxy `--void`", void.proxy, is_worst_written=True),
    "proxy-best": Contestant("Proxy", _proxy()),
    "enhancer": Contestant(
        "Jena's service enhancer",
        lambda lab: rivals.enhancer(lab.folder),
        delays=DELAYS,
        is_jvm=True,
    ),
    "rdf4j": Contestant("RDF4J", lambda lab: rivals.rdf4j(lab.folder), is_jvm=True),
    "oxigraph": Contestant("Oxigraph", lambda lab: rivals.oxigraph(lab.folder)),
    "comunica": Contestant("Comunica", lambda lab: rivals.comunica(lab.folder)),
}


def label_of(name: str) -> str:
    return "Fuseki alone" if name == FUSEKI else CONTESTANTS[name].label


def form_of(name: str) -> str:
    is_worst = name != FUSEKI and CONTESTANTS[name].is_worst_written
    return "worst-written" if is_worst else "best-written"
