"""A long-running process: stopping on a signal, and telling systemd how it is."""

import os
import signal
import socket
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress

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
