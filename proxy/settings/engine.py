"""Settings of the embedded SPARQL-LD engine. Those of its requests hold for --direct too."""

from dataclasses import dataclass

from proxy.settings.allow_list import allow_service_setting
from proxy.settings.fields import setting


@dataclass(frozen=True)
class EngineSettings:
    data: tuple[str, ...] = setting(
        (), "RDF files that the engine serves read-only", metavar="FILE"
    )
    allow_host: tuple[str, ...] = setting(
        (),
        "hosts, as HOST or HOST:PORT, that may be reached although they are not public",
        metavar="HOST",
    )
    allow_service: tuple[str, ...] = allow_service_setting()
    contact: str = setting(
        "", "your e-mail address or URL, which sources get in the User-Agent", metavar="CONTACT"
    )
    engine_timeout: float = setting(
        60.0, "the engine stops a query after this long", metavar="SECONDS", minimum=0.1
    )
    engine_memory_mb: int = setting(
        2048, "the engine stops a query that needs more memory (Linux)", metavar="MB", minimum=256
    )
    engine_queries: int = setting(32, "queries that the engine runs at once; more wait", minimum=1)
    fetch_timeout: float = setting(
        20.0, "time for one request to a source", metavar="SECONDS", minimum=0.1
    )
    fetch_max_bytes: int = setting(
        32 * 1024 * 1024,
        "largest document or answer that is read, after decompression",
        metavar="BYTES",
        minimum=1,
    )
    fetch_max_documents: int = setting(1000, "documents that one query may fetch", minimum=0)
    fetch_per_host: int = setting(
        4, "requests that one query may have open to one host", minimum=1, maximum=16
    )
