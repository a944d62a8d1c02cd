"""Start everything, measure the first example, and keep serving."""

import csv
import shlex
import signal
import socket
import sys
import tempfile
import threading
import time
from collections import Counter
from contextlib import closing
from dataclasses import dataclass, replace
from http.client import HTTPConnection, HTTPException
from pathlib import Path
from urllib.parse import urlsplit

from proxy.demo.content import CREDIT, write_examples
from proxy.demo.sources import SampleSources, sample_sources
from proxy.engine import embedded_engine
from proxy.server import serve
from proxy.settings import Settings

_KINDS = ("page", "endpoint", "documents")


@dataclass(frozen=True)
class _Run:
    rows: list[list[str]]
    calls: Counter[str]
    seconds: float


def run_demo(settings: Settings, *, may_move: bool) -> int:
    """Serve until SIGINT or SIGTERM. With `may_move`, a port that is taken gives way to any."""
    if may_move and not _is_free(settings.host, settings.port):
        print(f"Port {settings.port} is taken, so the demo uses a free one.")
        settings = replace(settings, port=0)
    # Until the server takes the signals over, leave through the `with` blocks all the same.
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(0))
    with (
        tempfile.TemporaryDirectory(prefix="sparql-proxy-demo-") as folder,
        sample_sources(Path(folder)) as sources,
        embedded_engine(
            replace(settings, allow_host=(*settings.allow_host, sources.authority))
        ) as engine,
    ):
        examples = Path(folder, "examples")
        first = write_examples(examples, sources.server_port)[0]

        def show(proxy: str) -> None:
            # On a thread, because the proxy answers nothing until this call returns.
            threading.Thread(
                target=_show, args=(sources, engine, proxy, first), daemon=True
            ).start()

        served = replace(settings, backend=engine, backend_kind="other", workers=1)
        return serve(replace(served, explain=True, examples=str(examples)), show)


def _is_free(host: str, port: int) -> bool:
    try:
        family = socket.AF_INET6 if ":" in host else socket.AF_INET
        socket.create_server((host, port), family=family).close()
    except OSError:
        return False
    return True


def _show(sources: SampleSources, engine: str, proxy: str, example: Path) -> None:
    query, endpoint = example.read_text(encoding="utf-8"), proxy + "sparql"
    print(f"\nSample sources. {CREDIT}")
    print(f"  an RDFa page         {sources.origin}/brazil.html")
    print(f"  a SPARQL endpoint    {sources.origin}/sparql")
    print(f"  linked documents     {sources.origin}/country/BR and one for every other country")
    print(f"\n{query}", flush=True)
    try:
        # The engine learns once that this is an endpoint. No measured run should pay for that.
        _run(sources, engine, f"ASK {{ SERVICE <{sources.origin}/sparql> {{}} }}")
        runs = {
            "as written": _run(sources, engine, query),
            "through the proxy": _run(sources, endpoint, query),
            "through it again": _run(sources, endpoint, query),
        }
    except (OSError, HTTPException) as error:
        print(f"sparql-proxy: the demo's query failed: {error}", file=sys.stderr)
        return
    _print_table(runs["through the proxy"].rows, text_columns=2)
    figures = [
        [
            name,
            *(str(run.calls[kind]) for kind in _KINDS),
            str(run.calls.total()),
            f"{run.seconds:.2f}",
        ]
        for name, run in runs.items()
    ]
    _print_table([["", *_KINDS, "all calls", "seconds"], *figures], text_columns=1)
    same = all(run.rows == runs["as written"].rows for run in runs.values())
    print("The answers are the same." if same else "The answers DIFFER.", end=" ")
    print("Any calls that the proxy made to measure the sources are counted.")
    print("\nStill serving; Ctrl-C stops it. See the plan, and more examples, in a browser:\n")
    print(f"  {proxy}_proxy/\n\nOr send the query yourself:\n")
    sent = shlex.quote(f"query@{example}")
    print(f"  curl -i -H 'Accept: text/csv' --data-urlencode {sent} {endpoint}\n", flush=True)


def _run(sources: SampleSources, url: str, query: str) -> _Run:
    address = urlsplit(url)
    headers = {"Content-Type": "application/sparql-query", "Accept": "text/csv"}
    sources.take_calls()
    start = time.perf_counter()
    with closing(HTTPConnection(address.netloc)) as connection:
        connection.request("POST", address.path, query.encode(), headers)
        response = connection.getresponse()
        text = response.read().decode()
    seconds = time.perf_counter() - start
    if response.status != 200:
        raise HTTPException(text.strip())
    return _Run(list(csv.reader(text.splitlines())), sources.take_calls(), seconds)


def _print_table(rows: list[list[str]], text_columns: int) -> None:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for row in rows:
        cells = (
            cell.ljust(width) if place < text_columns else cell.rjust(width)
            for place, (cell, width) in enumerate(zip(row, widths, strict=True))
        )
        print("  " + "   ".join(cells))
    print()
