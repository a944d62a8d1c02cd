"""Decides what is rehearsed, and finds out once whether the backend can call back."""

import asyncio
from collections.abc import Hashable, Set
from dataclasses import replace
from time import monotonic

from aiohttp import web

from proxy.endpoints.backend import Backend, BackendError
from proxy.endpoints.cache import FAILURE_LIFETIME
from proxy.endpoints.call_union import document
from proxy.endpoints.caller import Caller
from proxy.endpoints.jena import is_jena
from proxy.endpoints.knowledge import Knowledge
from proxy.endpoints.tasks import computed
from proxy.execution.rehearsal.listener import Listener
from proxy.execution.rehearsal.rehearsal import Rehearsal
from proxy.execution.rehearsal.script import Script, Unrehearsable
from proxy.planner.outline import Outline, Part
from proxy.planner.plan import Plan

NO_CALLBACK = "the backend cannot call the proxy back (see --callback-host)"
_PATIENCE_SECONDS, _CALLBACK_SECONDS = 2.0, 30.0
_QUICK_LENGTH = 20_000
# With these the backend has turned the client away, which says nothing of the network.
_NOT_ASKED = range(400, 500)


class Stage:
    def __init__(self, knowledge: Knowledge, listener: Listener | None) -> None:
        settings = knowledge.settings
        self._knowledge, self._function_iris = knowledge, settings.function_iris
        is_on = settings.rehearse and settings.batch and settings.statistics
        self._listener = listener if is_on else None
        self._has_complained = False
        self._test: asyncio.Task[None] | None = None
        self._test_began = 0.0

    async def mark(
        self, plan: Plan, outline: Outline, settled: Set[Part], backend: Backend | None
    ) -> Plan:
        """Set the strategy of each SERVICE that would be called per row, and is not `settled`."""
        sites = list(outline.sites())

        def is_per_row(group: int, position: int) -> bool:
            site = sites[group - 1]
            part = site.parts[position - 1]
            follows_rows = site.is_fed or part is not site.as_run[0]
            return (
                part.endpoint is not None and part.is_fed and follows_rows and part not in settled
            )

        wanted = [is_per_row(step.group, step.written_position) for step in plan.steps]
        if not any(wanted) or backend is None or not await self._is_possible(backend):
            return plan
        if self._knowledge.verdicts.get(self._futility_key(plan, backend)):
            return plan
        try:
            await self.script(plan.query)
            obstacle = "" if await self.calls_back(backend) else NO_CALLBACK
        except Unrehearsable as error:
            obstacle = str(error)
        if obstacle:
            return replace(plan, reason=f"{plan.reason}; calls are not rehearsed: {obstacle}")
        steps = tuple(
            replace(step, strategy="rehearsed", planned_calls=step.planned_calls and 1)
            if is_wanted
            else step
            for step, is_wanted in zip(plan.steps, wanted, strict=True)
        )
        return replace(
            plan,
            outcome="reordered",
            reason=f"{plan.reason}; calls are rehearsed" if plan.changed else "calls are rehearsed",
            steps=steps,
            planned_calls=plan.planned_calls and sum(step.planned_calls or 0 for step in steps),
        )

    def note_futility(self, plan: Plan, backend: Backend) -> None:
        """Its rehearsal only added a detour."""
        self._knowledge.verdicts.put(self._futility_key(plan, backend), True, FAILURE_LIFETIME)

    def _futility_key(self, plan: Plan, backend: Backend) -> Hashable:
        return "futile", backend.identity, self._knowledge.writes, hash(plan.original)

    async def script(self, text: str) -> Script:
        """Raises Unrehearsable."""
        return await computed(len(text) > _QUICK_LENGTH, Script, text, self._function_iris)

    def rehearsal(self, script: Script, backend: Backend, budget: float) -> Rehearsal:
        assert self._listener is not None
        return Rehearsal(script, Caller(self._knowledge, backend), self._listener, budget)

    async def can_rehearse(self, backend: Backend) -> bool:
        return await self._is_possible(backend) and await self.calls_back(backend)

    async def calls_back(self, backend: Backend) -> bool:
        """A test that is late goes on, for the requests to come."""
        if (known := self._knowledge.verdicts.get("calls back")) is not None:
            return known
        if self._test is None or self._test.done():
            self._test = self._knowledge.background.start(self._test_callback(backend))
            self._test_began = monotonic()
        timeout = max(self._test_began + _PATIENCE_SECONDS - monotonic(), 0)
        await asyncio.wait([self._test], timeout=timeout)
        return bool(self._knowledge.verdicts.get("calls back"))

    async def _test_callback(self, backend: Backend) -> None:
        assert self._listener is not None
        verdicts = self._knowledge.verdicts
        try:
            await self._try_callback(self._listener, backend)
        except (BackendError, OSError) as error:
            if isinstance(error, BackendError) and (error.status or 0) in _NOT_ASKED:
                return
            verdicts.put("calls back", False, None if self._has_complained else FAILURE_LIFETIME)
            if not self._has_complained:
                self._listener.on_trouble(f"{NO_CALLBACK}: {str(error) or 'no answer'}")
            self._has_complained = True
        else:
            verdicts.put("calls back", True)

    async def _is_possible(self, backend: Backend) -> bool:
        is_allowed = self._listener is not None and backend.takes_rows
        return is_allowed and await is_jena(self._knowledge, backend)

    async def _try_callback(self, listener: Listener, backend: Backend) -> None:
        calls = []

        async def answer(request: web.BaseRequest, _: str) -> web.Response:
            calls.append(request.method)
            return web.Response(body=document([]), content_type="application/sparql-results+json")

        await listener.start()
        url = listener.open(answer)
        try:
            async with asyncio.timeout(_CALLBACK_SECONDS):
                await backend.select(
                    f"SELECT * {{ SERVICE <{url}/0> {{ ?s ?p ?o }} }}", max_bytes=1 << 20
                )
        finally:
            listener.close(url)
        if not calls:
            raise BackendError("something else answered")
