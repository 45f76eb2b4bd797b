"""How parcels pass from the thread that listens to the loop that spools and sends them."""

import queue
import socket
from contextlib import suppress

from soundpost_node.link.outbox import Parcel

_MOST_WAITING = 1000  # parcels; beyond that the listener waits for the loop


class Handover:
    """A queue with a bell, which the loop can wait for together with its sockets.

    Most parcels of a live node bring only a little progress. They do not ring, and are taken on the loop's next turn.

    Args:
        tick: seconds of progress at whose multiples fusion must be told.
    """

    def __init__(self, tick: float) -> None:
        self._tick = tick
        self._waiting: queue.Queue[Parcel] = queue.Queue(_MOST_WAITING)
        self._step: float | None = None
        self._bell, self._ring = socket.socketpair()
        self._bell.setblocking(False)
        self._ring.setblocking(False)

    @property
    def bell(self) -> int:
        """A file descriptor that is readable while something urgent waits."""
        return self._bell.fileno()

    def put(self, parcel: Parcel) -> None:
        """Hand a parcel to the loop."""
        self._waiting.put(parcel)
        step = self._step if parcel.progress is None else parcel.progress // self._tick
        if parcel.rows or parcel.last or step != self._step:
            self._step = step
            with suppress(OSError):  # it has been rung enough already
                self._ring.send(b"!")

    def take(self) -> Parcel | None:
        """All that waits, as one parcel."""
        with suppress(BlockingIOError):
            self._bell.recv(_MOST_WAITING)
        parcels = [self._waiting.get() for _ in range(self._waiting.qsize())]
        return Parcel.joined(parcels) if parcels else None

    def close(self) -> None:
        """Let go of the bell."""
        self._bell.close()
        self._ring.close()
