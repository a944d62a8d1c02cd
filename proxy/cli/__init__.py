"""The sparql-proxy command. Each subcommand is a module with a `register` function."""

import argparse
import sys
from collections.abc import Sequence
from importlib.metadata import version
from typing import NoReturn

from proxy.cli import demo, engine, explain, serve
from proxy.settings import SettingsError
from proxy.text import printable


class _OneLineParser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: {printable(message)} (see --help)\n")


def main(argv: Sequence[str] | None = None) -> int:
    parser = _OneLineParser(
        prog="sparql-proxy",
        description="A transparent SPARQL endpoint that makes federated queries fast.",
    )
    parser.add_argument("--version", action="version", version=version("sparql-reorder-proxy"))
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for module in (serve, explain, engine, demo):
        module.register(commands.add_parser)
    for command in commands.choices.values():
        # An abbreviation that works today would break when a later release adds a flag.
        command.allow_abbrev = False
    flags = parser.parse_args(argv)
    try:
        status: int = flags.run(flags)
    except SettingsError as error:
        print(f"sparql-proxy: {printable(str(error))}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        return 130
    return status
