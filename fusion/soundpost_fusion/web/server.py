"""The HTTP server of the base station, on a thread of its own, with the token check in front of every route."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from urllib.parse import urlencode

import uvicorn
from starlette.requests import HTTPConnection
from starlette.responses import RedirectResponse, Response
from starlette.types import ASGIApp, Receive, Scope, Send

from soundpost_common.addresses import Address
from soundpost_common.service.access import REFUSAL, Access
from soundpost_common.service.keys import FUSION_TOKEN, Keys
from soundpost_common.service.sockets import listening_socket
from soundpost_common.site import Site

_MAX_CONNECTIONS = 256
_COOKIE_SECONDS = 365 * 86_400


class Guard:
    """Lets a request through as `Access` says. A browser gives the token once, as ?token=, and gets it as a cookie."""

    def __init__(self, app: ASGIApp, access: Access) -> None:
        self._app, self._access = app, access
        self._cookie = f"soundpost_{access.address.port}"  # browsers share cookies between the ports of a host

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        request = HTTPConnection(scope)
        headers, token = request.headers, request.query_params.get("token", "")
        offers = [token, request.cookies.get(self._cookie, "")]
        answer = self._app
        if not self._access.allows(headers.get("host", ""), headers.get("authorization", ""), offers):
            answer = Response(REFUSAL, 401, {"WWW-Authenticate": "Bearer"}, "text/plain")
        elif scope["path"] == "/" and self._access.matches(token):
            # The redirect takes the token out of the address bar, where it would be copied and bookmarked.
            rest = urlencode([pair for pair in request.query_params.multi_items() if pair[0] != "token"])
            answer = redirect = RedirectResponse(f"./?{rest}" if rest else "./", 303)
            secure = scope["scheme"] == "https"
            redirect.set_cookie(self._cookie, token, _COOKIE_SECONDS, httponly=True, secure=secure, samesite="lax")
        await answer(scope, receive, send)


@contextmanager
def serving(site: Site, app: ASGIApp) -> Iterator[None]:
    """Serve an application at the site's HTTP address for as long as the block runs."""
    address = Address.parse(site.fusion.http)
    access = Access(address, Keys(site).token(FUSION_TOKEN), site.fusion.insecure)
    config = uvicorn.Config(
        Guard(app, access),
        lifespan="off",
        ws="none",
        log_config=None,
        log_level="error",
        access_log=False,
        server_header=False,
        limit_concurrency=_MAX_CONNECTIONS,
        timeout_graceful_shutdown=2,
    )
    server = uvicorn.Server(config)
    with listening_socket(address, f"{site.path}: [fusion] http") as listener:
        thread = threading.Thread(target=server.run, args=([listener],), name="http", daemon=True)
        thread.start()
        try:
            yield
        finally:
            server.should_exit = True
            thread.join(5)
