"""sparql-proxy demo: see the proxy at work, with nothing else installed."""

import argparse
from collections.abc import Callable

from proxy.settings import Settings, add_flags, load_settings


def register(add_command: Callable[..., argparse.ArgumentParser]) -> None:
    summary = "start sample sources, time a query both ways, and serve the page"
    parser = add_command("demo", help=summary, description=summary)
    add_flags(parser, "address", "host", "port")
    parser.add_argument(
        "--fuseki",
        metavar="URL",
        help="a data set of a Fuseki on this machine, such as http://localhost:3030/demo, to use "
        "in place of the embedded engine; it is only read",
    )
    parser.set_defaults(run=run)


def run(flags: argparse.Namespace) -> int:
    from proxy.demo import run_demo

    settings = load_settings(flags)
    may_move = flags.port is None and settings.port == Settings().port
    return run_demo(settings, may_move=may_move, fuseki=flags.fuseki)
