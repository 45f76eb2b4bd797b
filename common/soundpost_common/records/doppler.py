"""Frequency readings, and the passes located from them."""

from dataclasses import dataclass
from typing import ClassVar

from soundpost_common.records.base import Estimate, Located, Measurement

LASTING_LINE = 0
"""The number that a line takes on once it is older than a detector's memory. A change to it is not a break."""


@dataclass(frozen=True, slots=True, kw_only=True)
class Doppler(Measurement):
    """The fundamental frequency that a node hears.

    Readings of one unbroken tone share a `line` number; see `LASTING_LINE`. `level` is the tone's loudness in dB,
    on any scale that a node keeps to.
    """

    kind: ClassVar[str] = "doppler"
    frequency: float
    line: int | None = None
    level: float | None = None


@dataclass(frozen=True, slots=True, kw_only=True)
class Pass(Located):
    """An engine's pass, as its state at `time`. `curvature` is in 1/m, positive to the left.

    `drift` is the standard deviation of the engine's own pitch during the pass, in Hz. `height` above the nodes is
    given only for a source that proved to be airborne. Where there is a `mirror` position, `mirror_course` and
    `mirror_curvature` complete the second path.
    """

    kind: ClassVar[str] = "pass"
    speed: float
    course: float
    curvature: float
    frequency: float
    speed_sigma: float | None = None
    course_sigma: float | None = None
    curvature_sigma: float | None = None
    drift: float | None = None
    height: float | None = None
    mirror_course: float | None = None
    mirror_curvature: float | None = None


@dataclass(frozen=True, slots=True, kw_only=True)
class Flyby(Estimate):
    """What one node alone can tell of a straight pass: its speed, and its distance at the closest `time`."""

    kind: ClassVar[str] = "flyby"
    node: str
    speed: float
    distance: float
    frequency: float
    speed_sigma: float | None = None
    distance_sigma: float | None = None
    time_sigma: float | None = None
