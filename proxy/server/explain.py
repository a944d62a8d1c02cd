"""/_proxy/explain: the plan of a query, without running it."""

import re
from urllib.parse import quote

from aiohttp import hdrs, web
from multidict import CIMultiDict

from proxy.execution import Executor
from proxy.server.exchange import Refusal
from proxy.server.queries import QueryRequest
from proxy.server.rewriting import backend_for
from proxy.server.upstream import Message, Upstream
from proxy.settings import SettingsError
from proxy.settings.sources import convert


async def explain(
    message: Message, query: QueryRequest | None, executor: Executor, upstream: Upstream
) -> web.Response:
    if query is None:
        raise Refusal(
            400, "no query: send one as ?query=, as a form or as application/sparql-query"
        )
    if query.too_large:
        raise Refusal(413, "the query is too long to plan (--max-optimize-bytes)")
    if query.text is None:
        raise Refusal(
            400, "cannot read the query: send exactly one, in UTF-8 or a declared charset"
        )
    method = query.parameter("method") or None
    try:
        method = method and convert("method", method, "the method parameter")
    except SettingsError as error:
        raise Refusal(400, str(error)) from None
    endpoint = _escaped(query.parameter("endpoint") or "/")
    message = message._replace(path=upstream.address.resolve(endpoint))
    if query.parameter("challenge") == "true" and (demand := await _challenge(message, upstream)):
        return demand
    backend = backend_for(upstream, message, query, omit=("endpoint", "method", "challenge"))
    plan = await executor.explain(query.text, backend, method=method)
    headers = {"Cache-Control": "no-store", "X-Content-Type-Options": "nosniff"}
    return web.json_response(plan.to_dict(), headers=headers)


async def _challenge(message: Message, upstream: Upstream) -> web.Response | None:
    """The endpoint's demand for a password. A browser sends one only to paths that have asked."""
    if hdrs.AUTHORIZATION in message.headers:
        return None
    headers = CIMultiDict(
        item for item in message.headers.items() if not item[0].lower().startswith("content-")
    )
    try:
        answer = await upstream.read(Message("GET", message.path, "query=ASK%7B%7D", headers))
    except Refusal:
        return None  # The formula needs no backend.
    answer.close()
    if answer.status != 401 or hdrs.WWW_AUTHENTICATE not in answer.headers:
        return None
    response = Refusal(401, "the endpoint asks for credentials").response()
    for challenge in answer.headers.getall(hdrs.WWW_AUTHENTICATE):
        response.headers.add(hdrs.WWW_AUTHENTICATE, challenge)
    return response


def _escaped(path: str) -> str:
    return re.sub(r"[^\x00-\x7f]+", lambda run: quote(run[0], errors="surrogateescape"), path)
