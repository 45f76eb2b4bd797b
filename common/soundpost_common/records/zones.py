"""Records of sources that cross the edge of a zone."""

from dataclasses import dataclass
from typing import ClassVar

from soundpost_common.records.base import Estimate


@dataclass(frozen=True, slots=True, kw_only=True)
class Enter(Estimate):
    """A track has entered a zone."""

    kind: ClassVar[str] = "enter"
    zone: str
    track: int


@dataclass(frozen=True, slots=True, kw_only=True)
class Leave(Estimate):
    """A track has left a zone."""

    kind: ClassVar[str] = "leave"
    zone: str
    track: int
