"""One query's way: parse, ask the backend for counts, plan, rewrite."""

from proxy.optimizer.backend import Backend, BackendError
from proxy.optimizer.events import Event, Observer
from proxy.optimizer.pipeline import Optimizer

__all__ = ["Backend", "BackendError", "Event", "Observer", "Optimizer"]
