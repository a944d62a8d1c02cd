"""Settings of the embedded SPARQL-LD engine."""

from dataclasses import dataclass

from proxy.settings.fields import setting


@dataclass(frozen=True)
class EngineSettings:
    data: tuple[str, ...] = setting(
        (), "RDF files that the engine serves read-only", metavar="FILE"
    )
