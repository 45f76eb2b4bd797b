"""The routes of the base station. `server.py` puts the token check in front of all of them."""

from collections.abc import Callable

from starlette.applications import Starlette
from starlette.requests import Request
from starlette.responses import JSONResponse, Response
from starlette.routing import Route

from soundpost_common.exposition import CONTENT_TYPE
from soundpost_common.site import Site
from soundpost_fusion.live import Live


def build_app(site: Site, live: Live, metrics: Callable[[], bytes]) -> Starlette:
    """The application of one site. `metrics` gives the page for Prometheus."""

    def metrics_page(_: Request) -> Response:
        return Response(metrics(), media_type=CONTENT_TYPE)

    def health(_: Request) -> Response:
        problems = list(live.problems())
        return JSONResponse({"healthy": not problems, "problems": problems}, 503 if problems else 200)

    return Starlette(routes=[Route("/metrics", metrics_page), Route("/healthz", health)])
