"""Live capture that outlasts its sound card."""

import logging
import threading
from collections.abc import Generator, Iterable, Iterator
from contextlib import closing
from typing import Any

import numpy as np

from soundpost_common.errors import InputError
from soundpost_common.site import Node
from soundpost_node.audio.block import Block, pick_columns
from soundpost_node.audio.capture.clock import Delivery, Timed, Timeline
from soundpost_node.audio.capture.inputs import OPEN_SECONDS, Device, Driver, NoAudio, choose_device

log = logging.getLogger(__name__)

TICK = 0.5  # seconds between signs of life while there is no audio
STALL_SECONDS = 4.0  # twice the longest pause of a healthy source, which is an idle PulseAudio server's
RETRY_SECONDS = (0.5, 1.0, 2.0, 5.0)  # waits between tries to open the input; the last is repeated
GAP_CAUSES = {
    "overflow": "the sound card lost samples",
    "backlog": "the node fell behind its audio",
    "stall": "the input stopped",
    "clock": "the clock jumped",
}


class Capture:
    """The audio of a node's `device`, or of the default input. It waits for an input that is missing or has stopped.

    Attributes:
        gaps: how many breaks in the audio each of `GAP_CAUSES` has made.
        lost_seconds: the audio missing in those breaks, but for jumps of the clock.
        problem: why there is no audio now; None while it flows.
        drift: how much faster than its nominal rate the card runs, by the computer's crystal; 1e-4 is 100 ppm.
    """

    def __init__(self, node: Node) -> None:
        self.gaps = dict.fromkeys(GAP_CAUSES, 0)
        self.lost_seconds = 0.0
        self.problem: str | None = "the input is not open yet"
        self.drift = 0.0
        self._node = node
        self._heard_until: float | None = None
        self._failures = 0

    def blocks(self, stop: threading.Event) -> Generator[Block | None, None, None]:
        """Blocks until `stop` is set, and None about every half second while there is no audio.

        Raises `InputError` if PortAudio is missing or the input cannot give what the node asks, unless it once did.
        """
        while not stop.is_set():
            try:
                with closing(Driver()) as driver:
                    yield from self._run(driver, stop)
            except (NoAudio, InputError, OSError) as error:
                if isinstance(error, InputError) and self._heard_until is None:
                    raise
                if str(error) != self.problem and not stop.is_set():
                    log.warning("node '%s' has no audio, and keeps trying: %s", self._node.id, error)
                self.problem = str(error)
            for _ in range(round(RETRY_SECONDS[min(self._failures, len(RETRY_SECONDS) - 1)] / TICK)):
                if not stop.wait(TICK):
                    yield None
            self._failures += 1

    def _run(self, driver: Driver, stop: threading.Event) -> Iterator[Block | None]:
        """Capture until the input fails."""
        listing = yield from _next_message(driver, stop, OPEN_SECONDS, "PortAudio does not answer")
        if listing is None:
            return
        numbers = {Device(*fields): number for *fields, number in listing[1]}
        device = choose_device(list(numbers), self._node)
        width, rate = max(self._node.channels), self._node.rate or device.rate
        columns = tuple(channel - 1 for channel in self._node.channels)
        driver.open(numbers[device], width, rate)
        timeline, patience = Timeline(rate), OPEN_SECONDS
        try:
            while message := (yield from _next_message(driver, stop, patience, f"'{device.name}' has stopped")):
                if message[0] == "refused":
                    raise InputError(f"node '{self._node.id}': input '{device.name}' {message[1]}")
                patience = STALL_SECONDS
                samples = pick_columns(np.frombuffer(message[1], np.float32).reshape(-1, width), columns)
                ready = timeline.push(Delivery(samples, *message[2:]))
                self.drift = timeline.clock.drift
                yield from self._counted(ready, device)
        except NoAudio:
            yield from self._counted(timeline.flush(), device)
            if self.problem is None:
                self.gaps["stall"] += 1
            raise
        yield from self._counted(timeline.flush(), device)

    def _counted(self, ready: Iterable[Timed], device: Device) -> Iterator[Block]:
        for block, gap in ready:
            missing = 0.0 if self._heard_until is None else block.start - self._heard_until
            if self.problem is not None:
                log.info("node '%s' is capturing from '%s' at %g Hz", self._node.id, device.name, block.rate)
                self.problem, self._failures = None, 0
            if gap:
                self.gaps[gap] += 1
                log.warning("node '%s' has a gap of %.3f s: %s", self._node.id, missing, GAP_CAUSES[gap])
            if block.index == 0 and gap != "clock":
                self.lost_seconds += max(missing, 0.0)
            self._heard_until = block.end
            yield block


def _next_message(
    driver: Driver, stop: threading.Event, patience: float, complaint: str
) -> Generator[None, None, list[Any] | None]:
    """Tick until the driver says something, and return that; or None once `stop` is set.

    Ticks are counted rather than timed, so that a node that was itself held up does not blame its input.
    """
    for _ in range(round(patience / TICK)):
        if stop.is_set():
            return None
        if message := driver.receive(TICK):
            return message
        yield None
    raise NoAudio(complaint)
