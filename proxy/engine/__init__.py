"""The embedded SPARQL-LD backend. Importing the package does not load rdflib."""

from proxy.engine.embedded import embedded_engine

__all__ = ["embedded_engine"]
