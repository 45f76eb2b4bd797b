"""A node's own /metrics and /healthz, which it serves only when the site file gives it an `http` address."""

import json
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from typing import Any

from soundpost_common.addresses import Address
from soundpost_common.service.access import REFUSAL, Access
from soundpost_common.service.exposition import CONTENT_TYPE, page
from soundpost_common.service.keys import NODE_TOKEN, Keys
from soundpost_common.service.sockets import listening_socket
from soundpost_common.site import Node, Site

_MAX_CONNECTIONS = 8


class _Server(ThreadingHTTPServer):
    """A thread for each connection, but only a few, so that idle callers cannot use up a small board."""

    def __init__(self, handler: type[BaseHTTPRequestHandler]) -> None:
        super().__init__(("", 0), handler, bind_and_activate=False)
        self.socket.close()
        self._slots = threading.BoundedSemaphore(_MAX_CONNECTIONS)

    def verify_request(self, request: Any, client_address: Any) -> bool:
        return self._slots.acquire(blocking=False)

    def process_request_thread(self, request: Any, client_address: Any) -> None:
        try:
            super().process_request_thread(request, client_address)
        finally:
            self._slots.release()

    def handle_error(self, request: Any, client_address: Any) -> None:
        """A caller that hangs up is not worth a traceback."""


@contextmanager
def serving(
    site: Site, node: Node, families: Callable[[], Iterable[str]], problems: Callable[[], Sequence[str]]
) -> Iterator[None]:
    """Serve the two pages at the node's address for as long as the block runs."""
    address = Address.parse(node.http or "")
    access = Access(address, Keys(site).token(NODE_TOKEN), site.fusion.insecure)

    class Handler(BaseHTTPRequestHandler):
        timeout = 10

        def do_GET(self) -> None:
            route = self.path.partition("?")[0]
            if not access.allows(self.headers.get("Host", ""), self.headers.get("Authorization", "")):
                self._reply(401, "text/plain", REFUSAL)
            elif route == "/metrics":
                self._reply(200, CONTENT_TYPE, page(families()))
            elif route == "/healthz":
                found = list(problems())
                body = json.dumps({"healthy": not found, "problems": found}).encode()
                self._reply(503 if found else 200, "application/json", body)
            else:
                self._reply(404, "text/plain", b"A node has /metrics and /healthz.\n")

        def _reply(self, code: int, kind: str, body: bytes) -> None:
            self.send_response_only(code)
            self.send_header("Content-Type", kind)
            self.send_header("Content-Length", str(len(body)))
            self.end_headers()
            self.wfile.write(body)

        def log_message(self, format: str, *args: Any) -> None:
            """Scrapes are not logged."""

    with _Server(Handler) as server:
        server.socket = listening_socket(address, f"{site.path}: node '{node.id}': http")
        threading.Thread(target=server.serve_forever, args=(0.2,), name="http", daemon=True).start()
        try:
            yield
        finally:
            server.shutdown()
