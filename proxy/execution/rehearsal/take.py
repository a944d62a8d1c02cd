"""One run of a rehearsed text: what the listener says to each of the backend's calls."""

import asyncio
from collections import Counter, defaultdict
from math import inf
from time import monotonic
from typing import Literal
from urllib.parse import parse_qs, quote

from aiohttp import web

from proxy.endpoints import jena, trace
from proxy.endpoints.backend import BackendError, ErrorAnswer
from proxy.endpoints.call_union import MOST_BYTES, Answers, document
from proxy.execution.rehearsal.script import Script, Slot, is_callable
from proxy.planner.costs import ROUND_TRIP

# A "dry" take makes up an answer for each miss, and a "real" one fetches it. An "open" one is
# real for as long as the backend's own work outweighs the calls, and dry from then on.
Mode = Literal["dry", "open", "real"]

SEAL = "seal"
_NO_ROWS, _ONE_EMPTY_ROW = document([]), document([{}])
# About what a call to the listener takes, with Jena's part.
_SECONDS_A_CALL = 0.002
_PATIENCE_SECONDS = 1.0


class Take:
    def __init__(self, script: Script, answers: Answers, mode: Mode, most_misses: float) -> None:
        self._script, self._answers, self._caller = script, answers, answers.caller
        self.mode, self._most_misses = mode, most_misses
        # By slot and endpoint, in the order of the calls.
        self.misses: defaultdict[Slot, defaultdict[str, dict[str, None]]] = defaultdict(
            lambda: defaultdict(dict)
        )
        self.calls = self._missed_bytes = 0
        self._missed = Counter[Slot]()
        # Once it is cut, its misses are told to fail. If it is full, that is for their number.
        self.is_cut = self.is_full = False
        # What the backend said to the failed call that it was last told of.
        self.failure: ErrorAnswer | None = None
        self._began, self._waited = monotonic(), 0.0
        self._is_backend_stuck = False

    @property
    def local_seconds(self) -> float:
        """The time that the backend has spent on its own data."""
        return monotonic() - self._began - self._waited - self.calls * _SECONDS_A_CALL

    @property
    def seconds_missed(self) -> float:
        """What its misses would take as calls of their own."""
        return sum(
            len(calls) * self._round_trip(endpoint)
            for by_endpoint in self.misses.values()
            for endpoint, calls in by_endpoint.items()
        )

    async def handle(self, request: web.BaseRequest, number: str) -> web.Response:
        if number == SEAL:
            return _json(_NO_ROWS)
        slots = self._script.slots
        if not number.isdecimal() or len(number) > 3 or int(number) >= len(slots):
            return web.Response(status=404)
        slot, call = slots[int(number)], await _call_of(request)
        is_variable = slot.endpoint.startswith("?")
        endpoint = request.query.get("endpoint", "") if is_variable else slot.endpoint
        if not call or not is_callable(endpoint):
            return web.Response(status=400)
        self.calls += 1
        answer = self._answers.get(endpoint, call)
        if answer is None and not jena.is_passed_on_intact(call):
            return (
                _json(_NO_ROWS)
                if self._goes_dry(slot, endpoint)
                else _sent_on(request, endpoint, call)
            )
        if answer is None and self._goes_dry(slot, endpoint):
            return self._miss(slot, endpoint, call)
        answer = answer or await self._fetch(slot, endpoint, call)
        if isinstance(answer, bytes):
            return _json(answer)
        failure = answer.answer if answer else None
        if failure is None or not jena.is_from_an_endpoint(failure):
            # The trouble was on the way through the proxy, so Jena must try for itself.
            return _json(_NO_ROWS) if self.mode == "dry" else _sent_on(request, endpoint, call)
        if slot.is_silent:
            return _json(_ONE_EMPTY_ROW)  # Which lets the row through, as a failure would.
        self.failure = failure
        return web.Response(status=failure.status if failure.status >= 400 else 502)

    def _goes_dry(self, slot: Slot, endpoint: str) -> bool:
        """Whether to make up the answer to a miss."""
        is_crowded = self._caller.knowledge.nested_calls.locked()
        if slot.is_first and not self.misses and not is_crowded:
            return False
        # Repeating the backend's work costs no more than waiting for single calls has by now.
        is_even = self._waited + 2 * self._round_trip(endpoint) > self.local_seconds
        if self.mode == "open" and (is_even or is_crowded):
            self.mode = "dry"
        return self.mode == "dry"

    def _miss(self, slot: Slot, endpoint: str, call: str) -> web.Response:
        slots = self._script.slots
        first = next(iter(self.misses), slot)
        if self._script.limit is not None and slots.index(slot) < slots.index(first):
            # The rows that were held up at the later SERVICE may be all that the LIMIT needs.
            self.is_cut = True
        if self.is_cut:
            return web.Response(status=410)
        calls = self.misses[slot][endpoint]
        # Equal calls count too: under a LIMIT, each is a row that the real run may never reach.
        self._missed[slot] += 1
        self._missed_bytes += len(call) * (call not in calls)
        calls[call] = None
        if self._missed[slot] >= self._most_misses or self._missed_bytes > MOST_BYTES:
            self.is_full = self.is_cut = True
        return _json(_NO_ROWS)

    async def _fetch(self, slot: Slot, endpoint: str, call: str) -> bytes | BackendError | None:
        """None if the backend cannot serve it while it waits for the listener."""
        if self._is_backend_stuck:
            return None
        knowledge, started = self._caller.knowledge, monotonic()

        async def fetch() -> bytes | BackendError:
            async with knowledge.nested_calls:
                with trace.step(
                    "step", endpoint, "once" if slot.is_first else "per-row", lasts=True
                ):
                    return await self._answers.fetch(endpoint, call, "serial")

        fetching = knowledge.background.start(fetch())
        while not (await asyncio.wait([fetching], timeout=_PATIENCE_SECONDS))[0]:
            # An update may hold a lock that readers need, or all threads may be waiting for us.
            if not await self._caller.is_backend_free(_PATIENCE_SECONDS) and not fetching.done():
                self._is_backend_stuck = fetching.cancel()
                return None
        if slot.is_first:  # Every run of the query waits for this one, and no take repeats that.
            self._began += monotonic() - started
        else:
            self._waited += monotonic() - started
        return fetching.result()

    def _round_trip(self, endpoint: str) -> float:
        seen = self._caller.habits(endpoint).round_trip
        return max(seen, ROUND_TRIP) if seen < inf else ROUND_TRIP


async def _call_of(request: web.BaseRequest) -> str | None:
    if request.method == "GET":
        return request.query.get("query")
    text = (await request.content.read()).decode(errors="replace")
    is_form = request.content_type == "application/x-www-form-urlencoded"
    return parse_qs(text).get("query", [""])[0] if is_form else text


def _json(body: bytes) -> web.Response:
    return web.Response(body=body, content_type="application/sparql-results+json")


def _sent_on(request: web.BaseRequest, endpoint: str, call: str) -> web.Response:
    """Jena follows a 307, with a POST's body too."""
    trace.note_call_by_backend(endpoint)
    location = quote(endpoint.partition("#")[0], safe="%/:?&=@!$'()*+,;~[]")
    if request.method == "GET":
        location += f"{'&' if '?' in location else '?'}query={quote(call, safe='')}"
    return web.Response(status=307, headers={"Location": location})
