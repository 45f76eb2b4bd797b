"""Poses from a log that was kept beside a recording."""

import copy
import math
from datetime import tzinfo
from pathlib import Path

import numpy as np

from soundpost_common.arrays import Floats
from soundpost_common.errors import InputError
from soundpost_common.geodesy import Frame
from soundpost_common.geometry import bearing_of
from soundpost_common.tables.paths import read_path
from soundpost_node.poses.base import MIN_COURSE_SPEED, Pose, between

MIN_HOLE = 10.0  # seconds; a pause in the log is a hole if it is longer than this
HOLE_STEPS = 5  # ... and than this many of the log's usual steps
PARKED = 5.0  # metres; many loggers pause while they stay this near one spot, which leaves no hole
COURSE_REACH = 1.0  # seconds on each side over which a course is taken, so that a fast log's noise averages out


class LoggedPoses:
    """Interpolates a log. There is no pose before its start, after its end or in a hole.

    `positions` is (n, 3). If `headings` are all NaN, the course over the ground stands in: it is unknown until the
    node first moves, and is kept while the node stands.
    """

    def __init__(self, times: Floats, positions: Floats, headings: Floats) -> None:
        self._times, rows = np.unique(times, return_index=True)
        self._positions = positions[rows]
        steps = np.diff(self._times)
        longest = max(MIN_HOLE, HOLE_STEPS * float(np.median(steps))) if len(steps) else MIN_HOLE
        self._paused = steps > longest
        self._headings = headings[rows] if np.isfinite(headings).any() else self._courses()

    def at(self, time: float) -> Pose | None:
        """The pose at a Unix time, or None if the log does not cover it."""
        if not self._times[0] <= time <= self._times[-1]:
            return None
        row = int(np.searchsorted(self._times, time, "right")) - 1
        before = self._pose(row)
        if time == self._times[row]:
            return before
        if self._paused[row] and math.dist(self._positions[row, :2], self._positions[row + 1, :2]) > PARKED:
            return None
        share = float((time - self._times[row]) / (self._times[row + 1] - self._times[row]))
        return between(before, self._pose(row + 1), share)

    def during(self, start: float, end: float) -> "LoggedPoses":
        """The same poses between these times, from just the rows that they need."""
        first = max(int(np.searchsorted(self._times, start, "right")) - 1, 0)
        last = int(np.searchsorted(self._times, end))
        part, rows = copy.copy(self), slice(first, last + 1)
        part._times, part._positions, part._headings = self._times[rows], self._positions[rows], self._headings[rows]
        part._paused = self._paused[first:last]
        return part

    def __bytes__(self) -> bytes:
        """All that the poses depend on."""
        return b"".join(rows.tobytes() for rows in (self._times, self._positions, self._headings, self._paused))

    def close(self) -> None:
        """A log holds nothing open."""

    def _pose(self, row: int) -> Pose:
        east, north, up = self._positions[row].tolist()
        heading = float(self._headings[row])
        return Pose(east, north, up, heading % 360 if math.isfinite(heading) else None)

    def _courses(self) -> Floats:
        """The course at each row, by central differences that do not reach across a pause."""
        times, rows = self._times, np.arange(len(self._times))
        stretch = np.concatenate([[0], np.cumsum(self._paused)])
        first = np.maximum(np.searchsorted(times, times - COURSE_REACH, "right") - 1, np.searchsorted(stretch, stretch))
        last = np.minimum(np.searchsorted(times, times + COURSE_REACH), np.searchsorted(stretch, stretch, "right") - 1)
        moved = self._positions[last, :2] - self._positions[first, :2]
        moving = np.linalg.norm(moved, axis=1) > MIN_COURSE_SPEED * (times[last] - times[first])
        latest = np.maximum.accumulate(np.where(moving, rows, -1))
        return np.where(latest >= 0, np.degrees(bearing_of(moved))[latest], np.nan)


def read_poses(path: Path, frame: Frame | None, timezone: tzinfo | None, up: float) -> LoggedPoses:
    """The poses in a CSV or GPX file. `up` is the node's height if the file has none."""
    log = read_path(path, frame, timezone)
    if len(set(zip(log.times.tolist(), log.sources, strict=True))) > len(np.unique(log.times)):
        raise InputError(f"{path} holds the paths of several sources. Give each moving node a log of its own.")
    positions = log.positions if log.positions[:, 2].any() else log.positions + np.array([0, 0, up])
    return LoggedPoses(log.times, positions, log.headings)
