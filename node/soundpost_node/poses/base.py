"""Where a moving node is, and which way it faces."""

from dataclasses import dataclass
from typing import Protocol

MIN_COURSE_SPEED = 1.0  # m/s; any slower, and the course over the ground is mostly the receiver's noise


@dataclass(frozen=True)
class Pose:
    """A place in site metres, and the compass heading in degrees of what carries the node; None if that is unknown."""

    east: float
    north: float
    up: float
    heading: float | None


class Poses(Protocol):
    """The poses of one node over time."""

    def at(self, time: float) -> Pose | None:
        """The pose at a Unix time, or None if it is not known."""

    def close(self) -> None:
        """Let go of any connection."""


def between(before: Pose, after: Pose, share: float) -> Pose:
    """The pose a share of the way from one to another, turning the short way. Beyond 1 the motion carries on."""
    heading = before.heading if share < 0.5 else after.heading
    if before.heading is not None and after.heading is not None:
        turned = (after.heading - before.heading + 180) % 360 - 180
        heading = (before.heading + min(share, 1.0) * turned) % 360
    return Pose(
        before.east + share * (after.east - before.east),
        before.north + share * (after.north - before.north),
        before.up + share * (after.up - before.up),
        heading,
    )
