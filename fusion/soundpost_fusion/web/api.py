"""The JSON and server-sent-events API behind the map."""

import asyncio
import contextlib
import math
import time
from collections.abc import AsyncIterator, Iterable
from typing import Any

from starlette.concurrency import run_in_threadpool
from starlette.requests import Request
from starlette.responses import Response, StreamingResponse
from starlette.routing import Route
from starlette.types import Receive, Scope, Send

from soundpost_common.errors import InputError
from soundpost_common.records import as_dict
from soundpost_common.site import Site
from soundpost_common.times import parse_time
from soundpost_fusion.live import Judged, Live, Subscription
from soundpost_fusion.store import StoreReader, store_path
from soundpost_fusion.web.documents import judged_document, site_document, to_json

_DEFAULT_LIMIT, _MAX_LIMIT = 1000, 10_000  # records in a page; the service shares its processor with the reader
_POLL = 0.1  # seconds between looks at a subscription
_STATUS_PERIOD = 1.0  # seconds; the status is also the heartbeat by which a client knows that the link is alive
_HEADERS = {"Cache-Control": "no-store", "X-Content-Type-Options": "nosniff"}


class Api:
    """The routes under /api/v1. All of them only read."""

    def __init__(self, site: Site, live: Live) -> None:
        self._site = site_document(site)
        self._live = live
        self._store_path = store_path(site)
        self._store = StoreReader(self._store_path)

    def routes(self) -> list[Route]:
        return [
            Route("/site", lambda _: _reply(self._site)),
            Route("/status", lambda _: _reply(self._status())),
            Route("/estimates", lambda request: self._stored(request, measurements=False)),
            Route("/measurements", lambda request: self._stored(request, measurements=True)),
            Route("/stream", self._stream),
        ]

    def _status(self) -> dict[str, Any]:
        stored = None
        with contextlib.suppress(InputError):  # the service names a failing store among its problems
            stored = self._store.span()
        return {
            "now": time.time(),
            "time": self._live.time,
            "stored": stored,
            "problems": list(self._live.problems()),
            "nodes": [vars(node) for node in self._live.nodes()],
        }

    def _stored(self, request: Request, *, measurements: bool) -> Response:
        try:
            start, end, limit = _query(request)
        except InputError as error:
            return _reply({"error": str(error)}, 400)
        if not self._store_path.exists():
            return _reply(_page((), limit))
        try:
            if measurements:
                return _reply(_page(map(judged_document, self._store.judged(start, end)), limit))
            return _reply(_page(map(as_dict, self._store.estimates(start, end)), limit))
        except InputError as error:
            return _reply({"error": str(error)}, 503)

    async def _stream(self, request: Request) -> Response:
        wanted = request.query_params.get("measurements", "true")
        if wanted not in ("true", "false") or request.query_params.keys() - {"measurements", "token"}:
            return _reply({"error": "The stream takes only measurements=true or measurements=false."}, 400)
        if (subscription := self._live.subscribe()) is None:
            return _reply({"error": "Too many streams are open. Close one, or try again later."}, 503)
        return _Stream(self._events(subscription, measurements=wanted == "true"), subscription)

    async def _events(self, subscription: Subscription, *, measurements: bool) -> AsyncIterator[str]:
        yield "retry: 2000\n\n"
        status_due = -math.inf
        while True:
            closed = self._live.closed  # read before the queue, so that the last records are sent
            if closed or time.monotonic() >= status_due:
                yield _event("status", await run_in_threadpool(self._status))
                status_due = time.monotonic() + _STATUS_PERIOD
            items = subscription.drain()
            estimates = [as_dict(item) for item in items if not isinstance(item, Judged)]
            heard = [judged_document(item) for item in items if measurements and isinstance(item, Judged)]
            if estimates or heard:
                yield _event("records", {"time": self._live.time, "estimates": estimates, "measurements": heard})
            if closed:
                return
            await asyncio.sleep(_POLL)


class _Stream(StreamingResponse):
    """Gives its subscription back however the response ends, even if no byte was sent."""

    def __init__(self, events: AsyncIterator[str], subscription: Subscription) -> None:
        super().__init__(events, media_type="text/event-stream", headers=_HEADERS | {"X-Accel-Buffering": "no"})
        self._subscription = subscription

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        with contextlib.closing(self._subscription):
            await super().__call__(scope, receive, send)


def _reply(document: Any, status: int = 200) -> Response:
    return Response(to_json(document), status, _HEADERS, "application/json")


def _event(name: str, document: Any) -> str:
    return f"event: {name}\ndata: {to_json(document)}\n\n"


def _query(request: Request) -> tuple[float | None, float | None, int]:
    given = request.query_params
    if unknown := given.keys() - {"start", "end", "limit", "token"}:
        raise InputError(f"There is no parameter '{min(unknown)[:40]}'. Choose from: start, end, limit.")
    start, end = (parse_time(given[key][:64]) if key in given else None for key in ("start", "end"))
    if start is not None and end is not None and end < start:
        raise InputError("The end is before the start. Swap them.")
    limit = given.get("limit", str(_DEFAULT_LIMIT))
    if not (limit.isdecimal() and len(limit) < 9 and 1 <= int(limit) <= _MAX_LIMIT):
        raise InputError(f"The limit must be a whole number from 1 to {_MAX_LIMIT}.")
    return start, end, int(limit)


def _page(records: Iterable[dict[str, Any]], limit: int) -> dict[str, Any]:
    """The first records. Those of one time are never parted, so `next` as the start gives exactly the rest."""
    page: list[dict[str, Any]] = []
    for record in records:
        if len(page) >= limit and record.get("time") not in (None, page[-1].get("time")):
            return {"records": page, "next": record["time"]}
        page.append(record)
    return {"records": page, "next": None}
