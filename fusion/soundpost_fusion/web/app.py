"""The routes of the base station. `server.py` puts the token check in front of all of them."""

import logging
from collections.abc import Callable

from starlette.applications import Starlette
from starlette.requests import Request
from starlette.responses import HTMLResponse, JSONResponse, Response
from starlette.routing import Mount, Route
from starlette.staticfiles import StaticFiles
from starlette.types import Scope

from soundpost_common.service.exposition import CONTENT_TYPE
from soundpost_common.site import Site
from soundpost_fusion.live import Live
from soundpost_fusion.web.api import Api
from soundpost_fusion.web.page import LEAFLET, STATIC

log = logging.getLogger(__name__)


class _Files(StaticFiles):
    """Files that a browser checks before each use, so that it never mixes the scripts of two versions."""

    async def get_response(self, path: str, scope: Scope) -> Response:
        response = await super().get_response(path, scope)
        response.headers["Cache-Control"] = "no-cache"
        return response


def build_app(site: Site, live: Live, metrics: Callable[[], bytes]) -> Starlette:
    """The application of one site. `metrics` gives the page for Prometheus."""
    if site.map.tiles and site.frame is None:
        log.warning("%s: the map shows no tiles, since the site is not on the globe. Add origin to [site].", site.path)
    images = "'self' data:" + (" http: https:" if site.map.tiles and site.frame else "")
    headers = {
        "Content-Security-Policy": f"default-src 'self'; img-src {images}; base-uri 'none'; form-action 'none'",
        "Referrer-Policy": "strict-origin",  # a tile server must not see a token in the page's address
        "Cache-Control": "no-cache",
    }

    def map_page(_: Request) -> Response:
        return HTMLResponse((STATIC / "index.html").read_bytes(), headers=headers)

    def metrics_page(_: Request) -> Response:
        return Response(metrics(), media_type=CONTENT_TYPE)

    def health(_: Request) -> Response:
        problems = list(live.problems())
        return JSONResponse({"healthy": not problems, "problems": problems}, 503 if problems else 200)

    return Starlette(
        routes=[
            Route("/", map_page),
            Route("/metrics", metrics_page),
            Route("/healthz", health),
            Mount("/api/v1", routes=Api(site, live).routes()),
            Mount("/leaflet", _Files(directory=LEAFLET)),
            Mount("/static", _Files(directory=STATIC)),
        ]
    )
