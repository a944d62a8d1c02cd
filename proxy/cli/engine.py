"""sparql-proxy engine: the embedded engine alone, with no proxy in front."""

import argparse
from collections.abc import Callable

from proxy.settings import add_flags, load_settings
from proxy.settings.engine import EngineSettings


def register(add_command: Callable[..., argparse.ArgumentParser]) -> None:
    summary = "run the embedded SPARQL-LD engine alone, without reordering"
    parser = add_command("engine", help=summary, description=summary)
    add_flags(parser, "address", "host", "port")
    add_flags(parser, "engine", EngineSettings)
    parser.set_defaults(run=run)


def run(flags: argparse.Namespace) -> int:
    from proxy.engine.server import run_engine

    def announce(url: str) -> None:
        print(f"sparql-proxy engine listening on {url}", flush=True)

    settings = load_settings(flags)
    return run_engine(settings, settings.host, settings.port, announce)
