"""`sparql-proxy explain` and `sparql-proxy optimize`: plan one query from a file."""

import argparse
import asyncio
import json
import sys
from collections.abc import Callable
from pathlib import Path

from proxy.cli.plan_text import describe
from proxy.planner.offline import plan_offline
from proxy.planner.plan import Plan
from proxy.settings import Settings, SettingsError, add_flags, load_settings
from proxy.settings.planning import PlanningSettings
from proxy.text import decode_file

_OFFLINE_SETTINGS = (
    *("method", "subject_weight", "object_weight", "predicate_weight"),
    *("star_weight", "chain_weight", "unusual_weight"),
    *("search", "max_exact", "function_iris", "max_optimize_bytes", "max_nesting"),
)


def register(add_command: Callable[..., argparse.ArgumentParser]) -> None:
    explain = add_command("explain", help="show how a query would be reordered, and why")
    optimize = add_command("optimize", help="print a query, reordered by the heuristic")
    for command in (explain, optimize):
        command.add_argument("file", metavar="FILE", help="the query; - reads standard input")
    explain.add_argument("--json", action="store_true", help="print the plan as JSON")
    explain.add_argument(
        "--backend", metavar="URL", help="measure sizes through this SPARQL endpoint"
    )
    explain.add_argument(
        "--header",
        action="append",
        default=[],
        metavar="'NAME: VALUE'",
        help="a header for the backend, such as Authorization",
    )
    add_flags(explain, "planning", PlanningSettings)
    add_flags(optimize, "planning", *_OFFLINE_SETTINGS)
    explain.set_defaults(run=_explain)
    optimize.set_defaults(run=_optimize)


def _explain(flags: argparse.Namespace) -> int:
    settings, query = load_settings(flags), _read_query(flags.file)
    if settings.backend and settings.statistics:
        plan = asyncio.run(_plan_with_backend(query, settings, _headers(flags.header)))
        if plan.groups and not any(step.counts for step in plan.steps):
            print("sparql-proxy: no pattern was counted through the backend", file=sys.stderr)
    else:
        plan = plan_offline(query, settings)
    _write(json.dumps(plan.to_dict(), indent=2) + "\n" if flags.json else describe(plan))
    return int(plan.outcome == "unparsed")


def _optimize(flags: argparse.Namespace) -> int:
    plan = plan_offline(_read_query(flags.file), load_settings(flags))
    if plan.outcome == "unparsed":
        print(f"sparql-proxy: left as written: {plan.reason}", file=sys.stderr)
    _write(plan.query)
    return int(plan.outcome == "unparsed")


async def _plan_with_backend(query: str, settings: Settings, headers: dict[str, str]) -> Plan:
    # Imported here: they take longer to load than planning without them takes.
    from proxy.optimizer import Optimizer
    from proxy.server.helper_queries import open_backend

    optimizer = Optimizer(settings)
    async with open_backend(settings, settings.backend, headers) as backend:
        try:
            return await optimizer.explain(query, backend)
        finally:
            await optimizer.close()


def _headers(lines: list[str]) -> dict[str, str]:
    pairs = [line.partition(":") for line in lines]
    if not all(name.strip() and colon for name, colon, _ in pairs):
        raise SettingsError("--header: expected 'NAME: VALUE'")
    return {name.strip(): value.strip() for name, _, value in pairs}


def _read_query(name: str) -> str:
    try:
        return decode_file(sys.stdin.buffer.read() if name == "-" else Path(name).read_bytes())
    except OSError as error:
        raise SettingsError(f"cannot read {name}: {error.strerror}") from None
    except ValueError as error:
        raise SettingsError(f"cannot read {name}: {error}") from None


def _write(text: str) -> None:
    # As bytes: SPARQL is UTF-8 whatever the locale, and the file's line ends are to survive.
    sys.stdout.buffer.write(text.encode(errors="backslashreplace"))
