"""A node's way from blocks of samples to measurements. The service and `replay` both drive this."""

import importlib
import logging
import math
from collections.abc import Callable

import numpy as np

from soundpost_common.records import Bearing, Measurement
from soundpost_common.site import Node, Site
from soundpost_node.audio.block import Block
from soundpost_node.detectors.base import Detector
from soundpost_node.detectors.channels import ChannelMonitor, Fault
from soundpost_node.placing import against_wind, moved
from soundpost_node.poses import Poses

log = logging.getLogger(__name__)

_LASTING = 3  # verdicts in a row before a fault is logged: clips are often padded with a second of silence
_WORKING_BYTES = 8_000_000  # more than the detectors' passing arrays take
_REMINDER = 600.0  # seconds before the same fault is logged again


def _detector(name: str) -> type[Detector]:
    """Each lives in the module of its name, which is loaded only for a node that uses it."""
    module = importlib.import_module(f"soundpost_node.detectors.{name}")
    found: type[Detector] = getattr(module, f"{name.capitalize()}Detector")
    return found


def _keep_freed_memory() -> None:
    """glibc hands freed memory back to the kernel, which must clear it again for the next snapshot.

    It keeps up to twice the largest block that it has seen freed, so one untouched block puts an end to that.
    """
    np.empty(_WORKING_BYTES, np.uint8)


class Pipeline:
    """Watches the channels, runs the detectors, restarts them after a gap, and places what a moving node hears.

    Attributes:
        progress: no measurement earlier than this time will follow.
        levels: each channel's level in dB of full scale.
        faults: by the input's channel number, counted from 1.
    """

    def __init__(
        self, site: Site, node: Node, poses: Poses | None = None, warn: Callable[[str], None] = log.warning
    ) -> None:
        _keep_freed_memory()
        self._site, self._node, self._poses, self._tell = site, node, poses, warn
        self._detectors: list[Detector] = []
        self._monitor: ChannelMonitor | None = None
        self._unjudged: list[Block] = []
        self._expected = (0.0, 0)
        self._logged: dict[str, float] = {}
        self._streaks: dict[tuple[int, Fault], int] = {}
        self.progress = -math.inf
        self.levels: tuple[float, ...] = ()
        self.faults: dict[int, Fault] = {}

    def push(self, block: Block) -> list[Measurement]:
        """The measurements that this block completes."""
        found = self.flush() if (block.rate, block.index) != self._expected else []
        self._expected = (block.rate, block.index + len(block.samples))
        if self._monitor is None:
            self._monitor = ChannelMonitor(block.rate)
            self._detectors = [_detector(name)(self._site, self._node, block.rate) for name in self._node.detect]
        monitor, samples, done = self._monitor, block.samples, 0
        if not np.isfinite(samples).all():
            self._warn(block.start, "the audio holds samples that are not numbers; they are read as silence")
            samples = np.nan_to_num(samples, posinf=0, neginf=0)
        # A verdict holds from the end of the second that it judged, wherever the edges of blocks fall.
        while done < len(samples):
            index = block.index + done
            part = samples[done : done + monitor.period - index % monitor.period]
            self._unjudged.append(Block(part, block.rate, block.start + done / block.rate, index))
            monitor.take(part, index)
            done += len(part)
            if monitor.levels:
                found += self._detect(monitor)
            if (index + len(part)) % monitor.period == 0:
                monitor.judge()
                if monitor.levels and self._unjudged:  # only the first second waits for its own
                    found += self._detect(monitor)
                self._note_faults(monitor, block.start + done / block.rate)
        return found

    def flush(self) -> list[Measurement]:
        """The audio has ended or broken off: give what the detectors held back."""
        if self._monitor is None:
            return []
        found = []
        if self._unjudged:
            end = self._unjudged[-1].end
            self._monitor.judge()
            found = self._detect(self._monitor)
            self._note_faults(self._monitor, end)
        found += self._placed([m for detector in self._detectors for m in detector.flush()])
        self._monitor, self._detectors = None, []
        return found

    def _detect(self, monitor: ChannelMonitor) -> list[Measurement]:
        blocks, self._unjudged, unusable = self._unjudged, [], monitor.unusable
        found = [m for block in blocks for detector in self._detectors for m in detector.push(block, unusable)]
        progress = min((detector.progress for detector in self._detectors), default=blocks[-1].end)
        self.progress = progress if math.isfinite(progress) else self.progress
        return self._placed(found)

    def _note_faults(self, monitor: ChannelMonitor, time: float) -> None:
        faults: dict[int, Fault] = {}
        for detector in self._detectors:
            faults |= getattr(detector, "left_out", {})
        self.levels = monitor.levels
        self.faults = {self._node.channels[column]: fault for column, fault in (faults | monitor.faults).items()}
        self._streaks = {key: self._streaks.get(key, 0) + 1 for key in self.faults.items()}
        for (channel, fault), streak in self._streaks.items():
            if streak >= _LASTING:
                self._warn(time, f"channel {channel} is {fault}")

    def _placed(self, found: list[Measurement]) -> list[Measurement]:
        if self._poses is None:
            return [against_wind(measurement, self._site) for measurement in found]
        placed = []
        for measurement in found:
            if (pose := self._poses.at(measurement.time)) is None:
                self._warn(measurement.time, "its position is not known, so what it hears is not reported")
            elif pose.heading is None and isinstance(measurement, Bearing):
                self._warn(measurement.time, "its heading is not known, so its bearings are not reported")
            else:
                placed.append(against_wind(moved(measurement, pose), self._site))
        return placed

    def _warn(self, time: float, problem: str) -> None:
        if abs(time - self._logged.get(problem, -math.inf)) > _REMINDER:
            self._logged[problem] = time
            self._tell(f"node {self._node.id}: {problem}")
