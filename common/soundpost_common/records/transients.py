"""Times of arrival, and the events located from them."""

from dataclasses import dataclass
from typing import ClassVar

from soundpost_common.records.base import Located, Measurement


@dataclass(frozen=True, slots=True, kw_only=True)
class Arrival(Measurement):
    """The onset of a sound at a node. `sigma` is in seconds, `snr` in dB. An array adds the sound's bearing."""

    kind: ClassVar[str] = "arrival"
    snr: float | None = None
    bearing: float | None = None
    bearing_sigma: float | None = None


@dataclass(frozen=True, slots=True, kw_only=True)
class Event(Located):
    """A transient: where and when it was emitted. `label` is what a table of detections called it."""

    kind: ClassVar[str] = "event"
    label: str | None = None
