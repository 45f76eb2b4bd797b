"""The seam between the engine and its stages."""

import itertools
import logging
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Protocol

from soundpost_common.errors import NoEstimate
from soundpost_common.records import Bias, Estimate, Measurement, Source, Track
from soundpost_fusion.options import Options

log = logging.getLogger(__name__)


class Observer:
    """Hears what the engine decides besides its estimates. The service subclasses it to feed metrics and the map."""

    def refused(self, kind: str, why: NoEstimate) -> None:
        """Measurements gave no estimate of this kind."""
        log.debug("no %s: %s", kind, why)

    def judged(self, measurement: Measurement, residual: float, used: bool) -> None:
        """A measurement was used or rejected; `residual` is measured minus fitted, in its own unit."""

    def calibrated(self, bias: Bias) -> None:
        """A node's offset has a new estimate."""


@dataclass(frozen=True)
class Context:
    """What a stage is made from.

    Attributes:
        resumed: the last estimates of the tracks that were alive before a restart.
        sources: still sources from before it, oldest first. One that is found again keeps its id.
    """

    options: Options = field(default_factory=Options)
    observer: Observer = field(default_factory=Observer)
    track_ids: Iterator[int] = field(default_factory=lambda: itertools.count(1))
    resumed: tuple[Track, ...] = ()
    sources: tuple[Source, ...] = ()


class Stage(Protocol):
    """Turns a stream of measurements into estimates, one step of event time after another.

    Steps end at multiples of `period`, so the estimates do not depend on how the measurements were delivered.
    """

    period: float

    @property
    def idle(self) -> bool:
        """Whether nothing is under way, so that steps without measurements may be skipped."""

    def step(self, end: float, measurements: Sequence[Measurement]) -> Sequence[Estimate]:
        """Take all measurements since the last step and before `end`, sorted by time and node."""

    def finish(self) -> Sequence[Estimate]:
        """The stream has ended: give what was held back."""
