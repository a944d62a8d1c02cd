"""VoID for the endpoints, with the partitions that a publisher's generator would count."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

from pyoxigraph import RdfFormat, Store

from benchmarks.federation import engines, queries
from benchmarks.federation.engines import Engine
from benchmarks.federation.lab import Lab

_COUNTS = "(COUNT(*) AS ?n) (COUNT(DISTINCT ?s) AS ?subjects) (COUNT(DISTINCT ?o) AS ?objects)"
_PROPERTY = (
    "void:propertyPartition [ void:property {p} ; void:triples {n} ; "
    "void:distinctSubjects {subjects} ; void:distinctObjects {objects} ]"
)
# Two sessions for a query at each of two delays.
_SESSIONS_A_QUERY = 4


@contextmanager
def proxy(lab: Lab) -> Iterator[Engine]:
    sessions = [lab.network.session() for _ in range(_SESSIONS_A_QUERY * len(queries.load()))]
    files = {name: _described(lab.folder / f"{name}.nt") for name in queries.ENDPOINTS}
    entries = [f"{each.urls[name]}={file}" for each in sessions for name, file in files.items()]
    with engines.proxy(lab.fuseki, "--void", *entries) as engine:
        yield replace(engine, sessions=iter(sessions))


def _described(triples: Path) -> Path:
    path = triples.with_suffix(".void.ttl")
    if not path.exists():
        store = Store()
        store.bulk_load(path=triples, format=RdfFormat.N_TRIPLES)
        partitions = _properties(store, "")
        for kind, size in store.query("SELECT ?c (COUNT(*) AS ?n) { ?s a ?c } GROUP BY ?c"):
            inner = " ; ".join(_properties(store, f"?s a {kind} ."))
            partitions.append(
                f"void:classPartition [ void:class {kind} ; void:entities {size} ; {inner} ]"
            )
        statements = "".join(f"<#data> {each} .\n" for each in partitions)
        path.write_text(f"@prefix void: <http://rdfs.org/ns/void#> .\n{statements}")
    return path


def _properties(store: Store, restriction: str) -> list[str]:
    rows = store.query(f"SELECT ?p {_COUNTS} {{ {restriction} ?s ?p ?o }} GROUP BY ?p")
    names = [variable.value for variable in rows.variables]
    return [_PROPERTY.format(**dict(zip(names, row, strict=True))) for row in rows]
