from proxy.optimizer.backend import Backend
from proxy.optimizer.events import Observer
from proxy.planner.plan import Plan
from proxy.settings.planning import PlanningSettings


class Optimizer:
    def __init__(self, settings: PlanningSettings, observe: Observer | None = None) -> None:
        self._settings = settings

    async def prepare(
        self, query: str, backend: Backend | None, *, budget: float | None = None
    ) -> Plan:
        """The plan to run now, within `budget` seconds. Without a backend nothing is measured."""
        return Plan(query, query, "unchanged", "", self._settings.method, self._settings.search)

    async def explain(
        self, query: str, backend: Backend | None, *, method: str | None = None
    ) -> Plan:
        """Like prepare, but runs only probes. `method` asks for that formula alone."""
        return await self.prepare(query, backend)

    async def close(self) -> None:
        """Stop probes still running."""
