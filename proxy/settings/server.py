"""Settings of the HTTP server."""

from dataclasses import dataclass

from proxy.settings.fields import setting


@dataclass(frozen=True)
class ServerSettings:
    backend: str = setting(
        "", "URL of the SPARQL server or endpoint; without it, the embedded engine", metavar="URL"
    )
    host: str = setting("127.0.0.1", "address to listen on")
    port: int = setting(8080, "port to listen on; 0 picks a free one", minimum=0, maximum=65535)
