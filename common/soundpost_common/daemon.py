"""What both services need as long-running processes: signals, systemd, sockets, and a log that is not flooded."""

import logging
import os
import signal
import socket
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress

import zmq

from soundpost_common.addresses import Address
from soundpost_common.errors import InputError
from soundpost_common.wire.limits import MAX_MESSAGE_BYTES

_REPEAT = 60.0  # seconds between two log lines on one subject
_PET = 1.0  # seconds between signs of life to systemd


@contextmanager
def stop_on_signals() -> Iterator[threading.Event]:
    """An event that SIGTERM and Ctrl-C set. A second signal acts as it did before, for a stop that hangs."""
    stop = threading.Event()
    before = {number: signal.getsignal(number) for number in (signal.SIGTERM, signal.SIGINT)}

    def restore() -> None:
        for number, handler in before.items():
            signal.signal(number, handler)

    def handle(*_: object) -> None:
        restore()
        stop.set()

    for number in before:
        signal.signal(number, handle)
    try:
        yield stop
    finally:
        restore()


class Systemd:
    """The sd_notify protocol, for units of Type=notify with a watchdog. It does nothing outside systemd."""

    def __init__(self) -> None:
        self._address = os.environ.get("NOTIFY_SOCKET", "")
        self._due = 0.0

    def notify(self, state: str) -> None:
        """Send a state such as READY=1."""
        if self._address:
            with suppress(OSError), socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as link:
                link.setblocking(False)
                link.sendto(state.encode(), "\0" + self._address[1:] if self._address[0] == "@" else self._address)

    def alive(self, now: float) -> None:
        """Hold off the watchdog. Call it on every turn of the main loop."""
        if now >= self._due:
            self._due = now + _PET
            self.notify("WATCHDOG=1")


class SparseLog:
    """Logs each subject at most once a minute, so that a lasting fault is loud without filling the disk."""

    def __init__(self, log: logging.Logger) -> None:
        self._log = log
        self._due: dict[object, float] = {}

    def __call__(self, subject: object, message: str, *values: object, level: int = logging.WARNING) -> bool:
        """Whether it was logged. `subject` must come from a bounded set."""
        now = time.monotonic()
        if due := now >= self._due.get(subject, now):
            self._due[subject] = now + _REPEAT
            self._log.log(level, message, *values)
        return due


def open_socket(context: zmq.Context[zmq.Socket[bytes]], kind: int, address: Address) -> zmq.Socket[bytes]:
    """A ZeroMQ socket that takes no long frame, closes at once, and finds a dead peer within about a minute.

    It uses TCP's keepalive, because ZeroMQ's own heartbeat can abort a process whose queue is full (libzmq#3937).
    """
    link = context.socket(kind)
    link.linger = 0
    link.ipv6 = ":" in address.host
    link.maxmsgsize = MAX_MESSAGE_BYTES + 64  # CURVE wraps each frame
    link.tcp_keepalive, link.tcp_keepalive_idle, link.tcp_keepalive_intvl, link.tcp_keepalive_cnt = 1, 30, 10, 3
    return link


def listening_socket(address: Address, where: str) -> socket.socket:
    """A TCP socket that listens for HTTP. `where` names the address's place in the site file."""
    try:
        family = socket.AF_INET6 if ":" in address.host else socket.AF_INET
        return socket.create_server((address.host, address.port), family=family)
    except OSError as error:
        raise cannot_listen(address, where, error.errno) from None


def cannot_listen(address: Address, where: str, code: int | None) -> InputError:
    """The error for an address that is taken, or is not this computer's."""
    reason = os.strerror(code) if code and code > 0 else "no such host"
    return InputError(
        f"{where}: cannot listen on {address} ({reason}). Stop the program that uses it, or give another port, "
        "and an address of this computer or 0.0.0.0."
    )
