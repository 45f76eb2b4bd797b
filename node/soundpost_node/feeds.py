"""The two ways in which a running node gets its measurements: from a device, or from a recording at a set pace."""

import logging
import math
import threading
import time
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, closing
from pathlib import Path
from typing import TYPE_CHECKING

from soundpost_common import wire
from soundpost_common.records import Doppler, Measurement
from soundpost_common.service.logs import SparseLog
from soundpost_common.site import Node, Site
from soundpost_common.wire.rows import EARLIEST, LATEST
from soundpost_node.audio.block import Block
from soundpost_node.audio.capture.device import Capture
from soundpost_node.audio.recorder import Recorder
from soundpost_node.detectors.base import WARM_UP
from soundpost_node.link.outbox import Parcel
from soundpost_node.link.spool import Bookmark
from soundpost_node.pipeline import Pipeline
from soundpost_node.poses import open_poses

if TYPE_CHECKING:
    from soundpost_node.audio.files import Recording

log = logging.getLogger(__name__)

_SLICE = 0.25
"""Seconds of a recording in a block. It is the same at any speed, because the last bits of a measurement depend on the
blocks' edges, and the store knows a repeat by them."""

_PACE = 0.05  # seconds of real time between parcels at least, since each costs a write to the spool
_LONGEST_PAUSE = 1.0  # seconds of real time for a gap in a recording
_MARGIN = 0.0007  # seconds; keeps a bookmark off the round times of measurements, where rounding would decide


class Feed:
    """A node's pipeline, and whatever goes with it. `parcels` runs on one thread; others may read the rest.

    Attributes:
        made: measurements by kind.
        invalid: measurements with a value that the wire format does not allow.
    """

    def __init__(self, site: Site, node: Node, record: Path | None, *, live: bool) -> None:
        self._node = node
        self._log = SparseLog(log)
        self._resources = ExitStack()
        self._recorder = None if record is None else self._resources.enter_context(closing(Recorder(record, node)))
        self._poses = open_poses(site, node, live=live)
        if self._poses is not None:
            self._resources.callback(self._poses.close)
        self.pipeline = Pipeline(site, node, self._poses)
        self._capture: Capture | None = None
        self.gaps: dict[str, int] = {}
        self.made: Counter[str] = Counter()
        self.invalid = 0

    def parcels(self, stop: threading.Event) -> Iterator[Parcel]:
        """Parcels until `stop` is set or the audio ends, and at least one a second or so."""
        raise NotImplementedError

    def problems(self) -> list[str]:
        """What is wrong with the audio, in sentences."""
        problem = self._recorder.problem if self._recorder else None
        return [f"Audio is not being recorded: {problem}."] if problem else []

    def figures(self) -> Iterator[tuple[str, str, float | None]]:
        """The name, meaning and value of this feed's metrics. None is for one that does not apply."""
        recorder, capture = self._recorder, self._capture
        yield "audio_lost_seconds_total", "Audio lost in gaps.", capture.lost_seconds if capture else None
        yield (
            "audio_drift_ratio",
            "How much faster the sound card runs than the clock.",
            capture.drift if capture else None,
        )
        yield (
            "recorder_lost_seconds_total",
            "Audio that could not be kept.",
            recorder.lost_seconds if recorder else None,
        )
        yield (
            "recorder_deleted_files_total",
            "Recordings deleted for room.",
            recorder.deleted_files if recorder else None,
        )

    def close(self) -> None:
        """Finish the recorder's file, and let go of the poses."""
        self._resources.close()

    def _hear(self, block: Block) -> list[Measurement]:
        if self._recorder is not None:
            self._recorder.write(block)
        return self.pipeline.push(block)

    def _parcel(
        self, found: Sequence[Measurement], progress: float, bookmark: Bookmark | None = None, *, last: bool = False
    ) -> Parcel:
        rows = []
        for measurement in found:
            try:
                row = wire.pack(measurement, moving=self._poses is not None)
                wire.unpack(row, self._node.id, self._node.position)
                rows.append(row)
                self.made[measurement.kind] += 1
            except wire.Malformed as error:
                self.invalid += 1
                self._log("invalid", "a %s cannot be sent: %s", measurement.kind, error)
        urgent = not all(isinstance(measurement, Doppler) for measurement in found)
        return Parcel(rows, progress if EARLIEST <= progress <= LATEST else None, urgent, last, bookmark)


class DeviceFeed(Feed):
    """What the microphones hear now."""

    def __init__(self, site: Site, node: Node, record: Path | None) -> None:
        super().__init__(site, node, record, live=True)
        self._capture: Capture = Capture(node)
        self.gaps = self._capture.gaps

    def parcels(self, stop: threading.Event) -> Iterator[Parcel]:
        with closing(self._capture.blocks(stop)) as blocks:
            for block in blocks:
                if block is not None:
                    found = self._hear(block)
                    yield self._parcel(found, self.pipeline.progress)
                else:
                    yield self._parcel(self.pipeline.flush() if self._capture.problem else [], self.pipeline.progress)
        yield self._parcel(self.pipeline.flush(), self.pipeline.progress)

    def problems(self) -> list[str]:
        problem = self._capture.problem
        return ([f"There is no audio: {problem}."] if problem else []) + super().problems()


class PlayedFeed(Feed):
    """A recording with its own times, at `speed` times real time.

    Measurements are spooled only once the progress has passed them, together with a bookmark. So a node that is
    killed goes on from its bookmark, after warming its detectors up, and neither skips nor repeats any.
    """

    def __init__(
        self,
        site: Site,
        node: Node,
        record: Path | None,
        recording: "Recording",
        speed: float,
        bookmark: Bookmark | None,
    ) -> None:
        super().__init__(site, node, record, live=False)
        self._recording, self._speed = recording, speed
        self._name = f"{recording.start:.3f} {recording.end:.3f}"
        self._done = bookmark[1] if bookmark and bookmark[0] == self._name else -math.inf
        self._held: list[Measurement] = []

    def parcels(self, stop: threading.Event) -> Iterator[Parcel]:
        resumed, end = self._done, self._recording.end
        yield self._parcel([], min(max(resumed, self._recording.start), end))
        if resumed < math.inf:
            if resumed > -math.inf:
                log.info("going on from %.0f s into the recording", resumed - self._recording.start)
            start = resumed - WARM_UP if resumed - WARM_UP > self._recording.start else None
            due, reached, told = time.monotonic(), None, -math.inf
            for block in self._recording.blocks(start, seconds=_SLICE):
                if block.end <= resumed:
                    self._held += self.pipeline.push(block)
                    continue
                gap = 0.0 if reached is None else min(max(block.start - reached, 0) / self._speed, _LONGEST_PAUSE)
                due, reached = due + gap + (block.end - block.start) / self._speed, block.end
                telling = max(due, time.monotonic()) - told >= _PACE
                if telling and stop.wait(max(due - time.monotonic(), 0)):
                    return
                self._held += self._hear(block)
                if telling:
                    told = time.monotonic()
                    yield self._release(self.pipeline.progress - _MARGIN, resumed)
            self._held += self.pipeline.flush()
        yield self._release(math.inf, resumed)

    def _release(self, until: float, resumed: float) -> Parcel:
        self._done = max(self._done, until)
        found = [measurement for measurement in self._held if resumed <= measurement.time < self._done]
        self._held = [measurement for measurement in self._held if measurement.time >= self._done]
        last = self._done == math.inf
        progress = min([self.pipeline.progress, *(measurement.time for measurement in self._held)])
        progress = self._recording.end if last else max(progress, resumed)
        return self._parcel(found, progress, (self._name, self._done), last=last)
