"""One query's run: take a step, look at its rows, and go on or plan again. Begin at run.py."""

from proxy.execution.executor import Executor
from proxy.execution.interruptions import QueryFailed

__all__ = ["Executor", "QueryFailed"]
