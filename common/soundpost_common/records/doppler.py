"""Frequency readings, and the passes located from them."""

from dataclasses import dataclass
from typing import ClassVar

from soundpost_common.records.base import Estimate, Located, Measurement


@dataclass(frozen=True, slots=True, kw_only=True)
class Doppler(Measurement):
    """The fundamental frequency that a node hears. Readings of one unbroken tone share a `line` number."""

    kind: ClassVar[str] = "doppler"
    frequency: float
    line: int | None = None


@dataclass(frozen=True, slots=True, kw_only=True)
class Pass(Located):
    """An engine's pass, as its state at `time`. `curvature` is in 1/m, positive to the left."""

    kind: ClassVar[str] = "pass"
    speed: float
    course: float
    curvature: float
    frequency: float


@dataclass(frozen=True, slots=True, kw_only=True)
class Flyby(Estimate):
    """What one node alone can tell of a pass: its speed, and its distance at the closest `time`."""

    kind: ClassVar[str] = "flyby"
    node: str
    speed: float
    distance: float
    frequency: float
