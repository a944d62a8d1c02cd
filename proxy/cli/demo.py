"""sparql-proxy demo: see the proxy at work, with nothing else installed."""

import argparse
from collections.abc import Callable

from proxy.settings import Settings, add_flags, load_settings


def register(add_command: Callable[..., argparse.ArgumentParser]) -> None:
    summary = "start sample sources, time a badly ordered query, and serve the page"
    parser = add_command("demo", help=summary, description=summary)
    add_flags(parser, "address", "host", "port")
    parser.set_defaults(run=run)


def run(flags: argparse.Namespace) -> int:
    from proxy.demo import run_demo

    settings = load_settings(flags)
    return run_demo(settings, may_move=flags.port is None and settings.port == Settings().port)
