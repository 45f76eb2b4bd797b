"""The node's socket to the base station."""

import logging
import sys
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

import zmq

from soundpost_common import wire
from soundpost_common.service.keys import Keys
from soundpost_common.service.logs import SparseLog
from soundpost_common.service.sockets import dialled, open_socket
from soundpost_common.site import Site
from soundpost_common.wire.limits import Allowance
from soundpost_node.link.outbox import Outbox

log = logging.getLogger(__name__)

GIVE_UP = 30.0
"""Seconds without a word from fusion, which pings every few, after which the connection is made anew. TCP alone would
back off for minutes after a partition."""

_REFUSED = (zmq.EVENT_HANDSHAKE_FAILED_AUTH, zmq.EVENT_HANDSHAKE_FAILED_PROTOCOL, zmq.EVENT_HANDSHAKE_FAILED_NO_DETAIL)
_REDIAL = 3.0  # seconds after a refusal, at which ZeroMQ itself would stop trying
_FIRST_TRY = 5.0  # seconds after which whoever started the node is told that fusion is not there
_SHARE = 0.8  # of fusion's rate limit
_READABLE, _WRITABLE = int(zmq.POLLIN), int(zmq.POLLOUT)


class Uplink:
    """Sends what the outbox gives, and answers pings. It never blocks. Use it from one thread.

    Args:
        health: gives the node's status, to answer a ping with.

    Attributes:
        linked: there is a connection.
        answered: fusion has spoken on it, which it does only to a node that it knows.
    """

    def __init__(self, site: Site, caller: wire.Caller, outbox: Outbox, health: Callable[[], wire.Status]) -> None:
        self._address, self._outbox, self._health = dialled(site), outbox, health
        self._options = {zmq.ROUTING_ID: caller.routing_id()}
        if (keys := Keys(site)).in_use:
            secret = keys.read(keys.path("nodes", caller.node, "secret"))
            self._options[zmq.CURVE_SERVERKEY] = keys.read(keys.folder / "fusion.key")
            self._options |= {zmq.CURVE_SECRETKEY: secret, zmq.CURVE_PUBLICKEY: zmq.curve_public(secret)}
        self._context: zmq.Context[zmq.Socket[bytes]] = zmq.Context()
        self._allowance = Allowance(_SHARE)
        self._log = SparseLog(log)
        self.linked = False
        self.answered = False
        self.last_seen: float | None = None
        self.sent_bytes = 0
        self._dial(time.monotonic())
        self._deadline = time.monotonic() + _FIRST_TRY

    def wait(self, seconds: float, wake: int) -> None:
        """Sleep until the socket or the file descriptor `wake` has something to read."""
        zmq.zmq_poll([(self._socket, zmq.POLLIN), (self._monitor, zmq.POLLIN), (wake, zmq.POLLIN)], int(seconds * 1000))

    def work(self, now: float) -> None:
        """Read what has come, and send what is due."""
        while _ready(self._monitor, _READABLE):
            self._changed(_event(self._monitor), now)
        with suppress(zmq.Again):  # a message that was ready is gone if the link breaks before it is read
            while _ready(self._socket, _READABLE):
                self._received(self._socket.recv(zmq.NOBLOCK), now)
        if now > self._deadline:
            hint = " (is this node in its site file, and is that its `listen` address?)" if self.linked else ""
            self._log(hint, "no answer from fusion at %s%s; measurements wait in the spool", self._address, hint)
            self._hang_up()
            self._dial(now)
        reports = self._outbox.reports(now)
        while self.linked and self._allowance.remains(now) and _ready(self._socket, _WRITABLE):
            if (report := next(reports, None)) is None:
                break
            if damaged := [number for number, row in enumerate(report.rows, report.first) if not _is_sound(row)]:
                self._log("damaged", "some measurements in the spool are damaged, and are dropped")
                self._outbox.discard(damaged)
                break
            self._allowance.spend_on_measurements(len(report.rows))
            self._send(report)

    def close(self) -> None:
        """End the connection."""
        self._hang_up()
        self._context.term()

    def _dial(self, now: float) -> None:
        self._socket = link = open_socket(self._context, zmq.DEALER, self._address)
        for option, value in self._options.items():
            link.set(option, value)
        link.immediate = True  # nothing is queued for a connection that is not there
        link.sndhwm = 16
        link.reconnect_ivl_max = 1000
        link.connect_timeout = 5000
        self._monitor = link.get_monitor_socket(zmq.EVENT_HANDSHAKE_SUCCEEDED | zmq.EVENT_DISCONNECTED | sum(_REFUSED))
        link.connect(f"tcp://{self._address}")
        self._deadline = now + GIVE_UP

    def _hang_up(self) -> None:
        self.linked = self.answered = False
        self._socket.disable_monitor()
        self._monitor.close(0)
        self._socket.close()

    def _changed(self, event: int, now: float) -> None:
        if self.answered:
            log.warning("lost the link to fusion; measurements wait in the spool")
        self.linked, self.answered = event == zmq.EVENT_HANDSHAKE_SUCCEEDED, False
        if self.linked:
            self._outbox.rewind()
            self._deadline = now + GIVE_UP
        elif event in _REFUSED:
            self._deadline = min(self._deadline, now + _REDIAL)
            self._log(
                "refused",
                "%s did not accept this node: its key may be missing, revoked or from another set, "
                "or that is not fusion's `listen` address",
                self._address,
            )

    def _received(self, frame: bytes, now: float) -> None:
        try:
            message = wire.decode_reply(frame)
        except wire.Malformed as error:
            self._log("malformed", "dropped a message from fusion: %s", error)
            return
        if self.linked and not self.answered:
            log.info("linked to fusion at %s", self._address)
            self.answered = True
        self._deadline, self.last_seen = now + GIVE_UP, time.time()
        if isinstance(message, wire.Ack):
            self._outbox.acknowledge(message)
        else:
            self._send(replace(self._health(), echo=message.token, clock=time.time()))

    def _send(self, message: wire.Report | wire.Status) -> None:
        frame = wire.encode(message)
        self._allowance.spend_on_message(len(frame))
        with suppress(zmq.Again):  # the link has just gone, and the outbox is rewound when it is back
            self._socket.send(frame, zmq.NOBLOCK)
            self.sent_bytes += len(frame)


def _ready(link: zmq.Socket[bytes], event: int) -> bool:
    return bool(int(link.get(zmq.EVENTS)) & event)


def _event(monitor: zmq.Socket[bytes]) -> int:
    """The next event's number. pyzmq's own parser would load asyncio into every node."""
    return int.from_bytes(monitor.recv_multipart()[0][:2], sys.byteorder)


def _is_sound(row: bytes) -> bool:
    try:
        wire.unpack(row, "", (0.0, 0.0, 0.0))
    except wire.Malformed:
        return False
    return True
