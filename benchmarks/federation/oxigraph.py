"""Oxigraph's own federation as an endpoint: python -m benchmarks.federation.oxigraph LOCAL.nt"""

import json
import os
import sys
from pathlib import Path

from tests.support.sources import Source

if __name__ == "__main__":
    with Source(Path(sys.argv[1]).read_text(encoding="utf-8")) as source:
        print(json.dumps(source.url), flush=True)
        sys.stdin.read()
        os._exit(0)  # A query that is still running cannot be stopped.
