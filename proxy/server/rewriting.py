"""A query's way to the backend: plan it, send the plan, and fall back to the client's text."""

import asyncio
import math
import re
from collections import deque
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from time import perf_counter

import aiohttp

from proxy.endpoints import trace
from proxy.endpoints.refusals import OVERLOADED
from proxy.execution import Executor, QueryFailed
from proxy.planner.plan import Plan
from proxy.server import credentials
from proxy.server.attempts import Attempt
from proxy.server.exchange import VERDICT_HEADER, Exchange, Refusal
from proxy.server.helper_queries import HttpBackend
from proxy.server.logs import Log
from proxy.server.metrics import Metrics
from proxy.server.queries import QueryRequest
from proxy.server.rehearsing import Rehearser
from proxy.server.rejections import is_rejection
from proxy.server.runs import traced
from proxy.server.updates import UpdateRequest
from proxy.server.upstream import Message, Upstream
from proxy.settings import Settings

_PLANNING_SHARE_OF_TIMEOUT = 0.25
_MAX_SHADOW_PLANS = 16
_MAX_DIGEST_RETRIES = 256
# Some stores take updates in the query parameter.
_UPDATE_KEYWORD = re.compile(
    r"(?<![\w?$:/#])(INSERT|DELETE|LOAD|CLEAR|DROP|CREATE|ADD|MOVE|COPY)\b", re.IGNORECASE
)


def backend_for(
    upstream: Upstream, message: Message, query: QueryRequest, omit: tuple[str, ...] = ()
) -> HttpBackend | None:
    """None where a helper query could not stand in for the client's own."""
    if credentials.uses_digest(message.headers):  # A digest covers one request.
        return None
    # Backends differ on whether they heed a declared charset, so text in one may only be moved,
    # never mixed with values from elsewhere.
    forms, takes_rows = (query.url, query.form), query.charset == "utf-8"
    return HttpBackend(upstream, message.path, message.headers, forms, omit, takes_rows)


class Rewriter:
    def __init__(
        self, executor: Executor, upstream: Upstream, log: Log, metrics: Metrics, settings: Settings
    ) -> None:
        self._rehearser = Rehearser(executor, upstream)
        self._executor = executor
        self._upstream = upstream
        self._log = log
        self._metrics = metrics
        self._shadow = settings.shadow
        self._shadow_plans: set[asyncio.Task[None]] = set()
        self._digest_retries: deque[int] = deque(maxlen=_MAX_DIGEST_RETRIES)

    async def send(
        self, exchange: Exchange, original: Message, query: QueryRequest, places: ExitStack
    ) -> aiohttp.ClientResponse:
        """`places` keeps the query's places at its endpoints. Raises QueryFailed."""
        text = query.text
        exchange.verdict = "unchanged"
        if text is None:
            exchange.verdict = "unchanged" if query.too_large else "unparsed"
            return await self._upstream.write(original)
        if _must_stay(original, query):
            pass
        elif credentials.uses_digest(original.headers) and hash(text) in self._digest_retries:
            exchange.verdict = "fallback"
        elif self._shadow:
            exchange.verdict = "unchanged; shadow"
            self._plan_aside(exchange.path, text, backend_for(self._upstream, original, query))
        elif not _holds_service(exchange, text):
            pass
        elif planned := await self._plan(exchange, original, query, text, places):
            if isinstance(planned, Attempt):
                answer = await planned.answer()
                return await self._unless_rejected(exchange, original, query, planned.plan, answer)
            with self._failing_open(exchange):
                backend = backend_for(self._upstream, original, query)
                assert backend is not None
                arguments = (original, query, backend, _budget(original, query), places)
                answer = await self._rehearser.send_query(planned, *arguments)
                return await self._unless_rejected(exchange, original, query, planned, answer)
        return await self._send_as_written(original, text)

    async def send_update(
        self, exchange: Exchange, original: Message, update: UpdateRequest, places: ExitStack
    ) -> aiohttp.ClientResponse:
        """Raises QueryFailed."""
        headers, answer = original.headers, None
        is_fixed = credentials.uses_digest(headers) or credentials.cover_query(
            headers, in_url=False
        )
        if not (self._shadow or is_fixed or _is_turned_off(original)):
            prepared = None
            with self._failing_open(exchange), _planning(exchange):
                prepared = await self._rehearser.prepare_update(exchange, original, update, places)
            if prepared:
                answer = await self._rehearser.send_update(exchange, original, update, *prepared)
        return answer or await self._upstream.write(original)

    async def _plan(
        self,
        exchange: Exchange,
        original: Message,
        query: QueryRequest,
        text: str,
        places: ExitStack,
    ) -> Attempt | Plan | None:
        """A plan is yet to be rehearsed. None stands for the client's request as it is."""
        attempt: Attempt | None = None

        def attempt_at(plan: Plan) -> Attempt:
            nonlocal attempt
            if attempt and attempt.plan is not plan:
                attempt.close()
            if not attempt or attempt.plan is not plan:
                message = query.rewritten(original, plan.query) if plan.changed else original
                attempt = Attempt(plan, message, self._upstream, self._executor.admission(plan))
                places.callback(attempt.close)
            return attempt

        with self._failing_open(exchange), _planning(exchange):
            backend, budget = backend_for(self._upstream, original, query), _budget(original, query)
            plan = await self._executor.prepare(
                text,
                backend,
                budget=budget,
                head_start=lambda early: attempt_at(early).start_early(),
            )
            exchange.verdict = plan.header()
            trace.note_plan(plan)
            if not plan.steps:
                return None
            if plan.is_rehearsed and self._rehearser.has_room:
                if attempt:
                    attempt.close()
                return plan
            return attempt_at(plan)
        return None

    @contextmanager
    def _failing_open(self, exchange: Exchange) -> Iterator[None]:
        """After a bug of ours, the client's request goes on as it is."""
        try:
            yield
        except (QueryFailed, Refusal):
            raise
        except Exception as error:
            exchange.verdict = "fallback"
            trace.note("the query goes on as written: planning failed")
            self._metrics.fallback("optimizer_error")
            self._log.fault("optimizer_error", error)

    async def _unless_rejected(
        self,
        exchange: Exchange,
        original: Message,
        query: QueryRequest,
        plan: Plan,
        answer: aiohttp.ClientResponse,
    ) -> aiohttp.ClientResponse:
        is_moved = any(step.planned_position != step.written_position for step in plan.steps)
        # In the same order, the client's text would only meet the same 429.
        if not plan.changed or (answer.status == 429 and not is_moved):
            return answer
        if not await is_rejection(answer, became_post=answer.method != original.method):
            return answer
        answer.close()
        exchange.verdict = f"fallback; status={answer.status}"
        trace.note(f"the query goes on as written: the rewritten one got {answer.status}")
        self._metrics.fallback("rejected")
        if credentials.uses_digest(original.headers):
            # Jetty takes a digest only once. The client will have to send a new one.
            self._digest_retries.append(hash(plan.original))
            exchange.digest_spent = True
        second = await self._send_as_written(original, plan.original)
        if second.status < 400 and answer.status not in OVERLOADED:
            backend = backend_for(self._upstream, original, query)
            self._executor.note_rejection(plan, backend, budget=_budget(original, query))
        return second

    async def _send_as_written(self, original: Message, text: str) -> aiohttp.ClientResponse:
        sending = self._upstream.read(original, lambda: not _UPDATE_KEYWORD.search(text))
        return await (traced(trace.run(text), sending) if trace.current() else sending)

    def _plan_aside(self, path: str, text: str, backend: HttpBackend | None) -> None:
        async def log_plan() -> None:
            try:
                self._log.plan(path, await self._executor.explain(text, backend))
            except Exception as error:
                self._log.fault("optimizer_error", error)

        if "service" not in text.lower():
            return
        if len(self._shadow_plans) >= _MAX_SHADOW_PLANS:
            self._log.event("shadow_skipped", path=path)
            return
        task = asyncio.create_task(log_plan())
        self._shadow_plans.add(task)
        task.add_done_callback(self._shadow_plans.discard)

    async def close(self) -> None:
        for task in self._shadow_plans:
            task.cancel()
        await asyncio.gather(*self._shadow_plans, return_exceptions=True)


def _holds_service(exchange: Exchange, text: str) -> bool:
    """For most queries this look is all the planning there is."""
    started = perf_counter()
    found = "service" in text.lower()
    exchange.planning_seconds = perf_counter() - started
    return found


@contextmanager
def _planning(exchange: Exchange) -> Iterator[None]:
    started = perf_counter()
    try:
        yield
    finally:
        exchange.planning_seconds = perf_counter() - started


def _must_stay(message: Message, query: QueryRequest) -> bool:
    return (
        message.method == "HEAD"
        or _is_turned_off(message)
        or credentials.cover_query(message.headers, in_url=query.place == "url")
    )


def _is_turned_off(message: Message) -> bool:
    return message.headers.get(VERDICT_HEADER, "").strip().lower() == "off"


def _budget(message: Message, query: QueryRequest) -> float:
    """Planning's share of the client's timeout, which Fuseki reads as seconds."""
    timeout = query.parameter("timeout") or message.headers.get("Timeout")
    if not timeout:
        return math.inf
    try:
        # "X,Y" gives the time to the first row and to the last.
        limits = [float(part) for part in timeout.split(",")]
    except ValueError:
        return math.inf
    seconds = min((limit for limit in limits if 0 < limit < math.inf), default=math.inf)
    return seconds * _PLANNING_SHARE_OF_TIMEOUT
