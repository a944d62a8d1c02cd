"""A process's memory, descriptors and children, from Linux's /proc."""

import os
import re
import sys
from pathlib import Path

import pytest

needs_proc = pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")


def megabytes(process, field="VmRSS"):
    """Resident memory now, or with "VmHWM" at its peak."""
    status = Path(f"/proc/{process.pid}/status").read_text()
    return int(re.search(rf"{field}:\s+(\d+)", status)[1]) * 1024 / 1e6


def descriptors(process):
    return len(os.listdir(f"/proc/{process.pid}/fd"))


def children(pid):
    return [int(each) for each in Path(f"/proc/{pid}/task/{pid}/children").read_text().split()]
