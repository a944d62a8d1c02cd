"""What the tests need from the machine, and what happens when it is missing."""

import os
import socket
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[2]
SHARED = ROOT.parent / "shared"
CACHE = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "sparql-proxy"

needs_corpus = pytest.mark.skipif(
    not (SHARED / "corpus").is_dir(), reason="the outside test sets are not in ../shared/corpus"
)


def unavailable(reason):
    """Skip on a developer's machine; in CI, where everything is installed, fail."""
    if os.environ.get("CI"):
        pytest.fail(reason, pytrace=False)
    pytest.skip(reason)


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]
