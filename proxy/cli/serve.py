import argparse
from collections.abc import Callable


def register(add_command: Callable[..., argparse.ArgumentParser]) -> None:
    """Call add_command(name, help=...), add flags, and set_defaults(run=function(flags) -> int)."""
