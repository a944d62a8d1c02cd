"""Settings of the optimizer."""

from dataclasses import dataclass

from proxy.settings.fields import setting


@dataclass(frozen=True)
class PlanningSettings:
    method: str = setting(
        "jwuvc",
        "formula that scores a pattern whose size is unknown",
        choices=("vc", "uvc", "wuvc", "jwuvc"),
    )
    search: str = setting(
        "auto", "how the best order is searched", choices=("auto", "exact", "greedy")
    )
    statistics: bool = setting(True, "plan from sizes measured through the backend")
    batch: bool = setting(True, "merge per-row SERVICE calls (Jena backends, with statistics)")
    backend_kind: str = setting(
        "auto", "whether the backend is Jena; auto asks it", choices=("auto", "jena", "other")
    )
    max_optimize_bytes: int = setting(
        256 * 1024, "a longer query is forwarded as written", metavar="BYTES", minimum=1
    )
