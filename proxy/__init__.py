"""sparql-proxy as a library: `optimize(query).query` is the reordered text."""

from proxy.planner.offline import optimize
from proxy.planner.plan import Plan

__all__ = ["Plan", "optimize"]
