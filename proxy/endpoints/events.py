"""What a run reports for the metrics."""

from collections.abc import Callable
from typing import Literal

Event = Literal[
    "probe_ok",
    "probe_failed",
    "counts_cache_hit",
    "counts_cache_miss",
    "plan_cache_hit",
    "plan_cache_miss",
    "values_fetched",
    "values_failed",
]
Observer = Callable[[Event], None]
