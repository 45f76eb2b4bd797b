"""A node's way from blocks of samples to measurements. The service and `replay` both drive this."""

import importlib
import logging
import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from soundpost_common.records import Arrival, Bearing, Measurement
from soundpost_common.site import Node, Site
from soundpost_node.audio.block import Block
from soundpost_node.detectors.base import Detector
from soundpost_node.detectors.channels import ChannelMonitor, Fault
from soundpost_node.poses import Pose, Poses

log = logging.getLogger(__name__)

_REMINDER = 600.0  # seconds before the same fault is logged again


def _detector(name: str) -> type[Detector]:
    """Each lives in the module of its name, which is loaded only for a node that uses it."""
    module = importlib.import_module(f"soundpost_node.detectors.{name}")
    found: type[Detector] = getattr(module, f"{name.capitalize()}Detector")
    return found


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
        self._site, self._node, self._poses, self._tell = site, node, poses, warn
        self._detectors: list[Detector] = []
        self._monitor: ChannelMonitor | None = None
        self._unjudged: list[Block] = []
        self._expected = (0.0, 0)
        self._logged: dict[str, float] = {}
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
        while done < len(samples):  # cut where verdicts fall, so that they do not depend on the blocks' edges
            index = block.index + done
            part = samples[done : done + monitor.period - index % monitor.period]
            self._unjudged.append(Block(part, block.rate, block.start + done / block.rate, index))
            monitor.take(part, index)
            done += len(part)
            if (index + len(part)) % monitor.period == 0:
                monitor.judge()
            if monitor.levels:  # the first second waits for its verdict
                found += self._detect(monitor)
        return found

    def flush(self) -> list[Measurement]:
        """The audio has ended or broken off: give what the detectors held back."""
        if self._monitor is None:
            return []
        if self._unjudged:
            self._monitor.judge()
        found = self._detect(self._monitor) if self._unjudged else []
        found += self._placed([m for detector in self._detectors for m in detector.flush()])
        self._monitor, self._detectors = None, []
        return found

    def _detect(self, monitor: ChannelMonitor) -> list[Measurement]:
        blocks, self._unjudged, unusable = self._unjudged, [], monitor.unusable
        found = [m for block in blocks for detector in self._detectors for m in detector.push(block, unusable)]
        progress = min((detector.progress for detector in self._detectors), default=blocks[-1].end)
        self.progress = progress if math.isfinite(progress) else self.progress
        faults: dict[int, Fault] = {}
        for detector in self._detectors:
            faults |= getattr(detector, "left_out", {})
        self.levels = monitor.levels
        self.faults = {self._node.channels[column]: fault for column, fault in (faults | monitor.faults).items()}
        for channel, fault in self.faults.items():
            self._warn(blocks[-1].start, f"channel {channel} is {fault}")
        return self._placed(found)

    def _placed(self, found: list[Measurement]) -> list[Measurement]:
        if self._poses is None:
            return found
        placed = []
        for measurement in found:
            if (pose := self._poses.at(measurement.time)) is None:
                self._warn(measurement.time, "its position is not known, so what it hears is not reported")
            elif pose.heading is None and isinstance(measurement, Bearing):
                self._warn(measurement.time, "its heading is not known, so its bearings are not reported")
            else:
                placed.append(_moved(measurement, pose))
        return placed

    def _warn(self, time: float, problem: str) -> None:
        if abs(time - self._logged.get(problem, -math.inf)) > _REMINDER:
            self._logged[problem] = time
            self._tell(f"node {self._node.id}: {problem}")


def _moved(measurement: Measurement, pose: Pose) -> Measurement:
    """On a moving node, the site file's heading is how the array is mounted, clockwise from straight ahead."""
    moved = replace(measurement, east=pose.east, north=pose.north, up=pose.up)
    turn = pose.heading or 0.0
    if isinstance(moved, Arrival) and moved.bearing is not None:
        if pose.heading is None:
            return replace(moved, bearing=None, bearing_sigma=None)
        return replace(moved, bearing=(moved.bearing + turn) % 360)
    if isinstance(moved, Bearing):
        return replace(
            moved,
            bearing=(moved.bearing + turn) % 360,
            mirror=None if moved.mirror is None else (moved.mirror + turn) % 360,
            fainter=None if moved.fainter is None else (moved.fainter + turn) % 360,
            alternatives=tuple(((angle + turn) % 360, odds) for angle, odds in moved.alternatives),
        )
    return moved
