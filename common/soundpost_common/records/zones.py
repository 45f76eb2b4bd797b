"""Records of sources that cross the edge of a zone."""

from dataclasses import dataclass
from typing import ClassVar

from soundpost_common.records.base import Estimate


@dataclass(frozen=True, slots=True, kw_only=True)
class Enter(Estimate):
    """A track has entered a zone. `inside` tracks are now in it, and `count` have entered since the run began."""

    kind: ClassVar[str] = "enter"
    zone: str
    track: int
    inside: int = 1
    count: int = 1


@dataclass(frozen=True, slots=True, kw_only=True)
class Leave(Estimate):
    """A track has left a zone, or has `ended` within it. `inside` tracks are still in it."""

    kind: ClassVar[str] = "leave"
    zone: str
    track: int
    inside: int = 0
    ended: bool = False
