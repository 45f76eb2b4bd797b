"""Where the sources really were."""

import logging
import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from soundpost_common.arrays import Floats, Mask
from soundpost_common.errors import InputError
from soundpost_common.tables.names import plain
from soundpost_common.tables.paths import Waypoints

log = logging.getLogger(__name__)

_LONGEST_GAP = 10.0  # seconds of a GPS log that a straight line may bridge, or else five of its usual steps
_STILL = 0.01  # metres
_SAME_SOURCE = 30.0  # metres between rows of one time, which a log that rounds to seconds may have
EDGE = 1e-3  # seconds by which an estimate may miss the truth's ends, for rounding


@dataclass(frozen=True)
class TrueSource:
    """One source at (n,) rising times and (n, 3) places. With a single time it is an event."""

    name: str
    times: Floats
    positions: Floats

    @property
    def is_event(self) -> bool:
        return len(self.times) == 1

    @property
    def is_still(self) -> bool:
        return bool(np.ptp(self.positions[:, :2], axis=0).max() < _STILL)

    @cached_property
    def _bridged(self) -> Mask:
        """(n - 1,) whether the place is known between one row and the next."""
        steps = np.diff(self.times)
        stays = np.linalg.norm(np.diff(self.positions[:, :2], axis=0), axis=1) < _STILL
        return np.asarray(stays | (steps <= max(_LONGEST_GAP, 5 * float(np.median(steps)))))

    @property
    def duration(self) -> float:
        """Seconds for which the place is known."""
        return float(np.diff(self.times)[self._bridged].sum())

    def within(self, start: float, end: float) -> "TrueSource | None":
        """The part between two times, if there is any."""
        if start <= self.times[0] and self.times[-1] < end:
            return self
        if self.is_event or end <= self.times[0] or self.times[-1] <= start:
            return None
        times = np.unique(self.times.clip(start, end))
        places = self.at(times)[0]
        known = np.isfinite(places[:, 0])
        return TrueSource(self.name, times[known], places[known]) if known.sum() > 1 else None

    def spans(self, times: Floats) -> Mask:
        """Whether each time is between the first row and the last."""
        return np.asarray((times >= self.times[0] - EDGE) & (times <= self.times[-1] + EDGE))

    def at(self, times: Floats) -> tuple[Floats, Floats]:
        """(k, 3) places and (k,) speeds, on straight lines between rows; NaN where they are not known."""
        row = np.clip(np.searchsorted(self.times, times) - 1, 0, len(self.times) - 2)
        velocity = (self.positions[row + 1] - self.positions[row]) / (self.times[row + 1] - self.times[row])[:, None]
        places = self.positions[row] + velocity * (times - self.times[row])[:, None]
        known = self.spans(times) & self._bridged[row]
        return np.where(known[:, None], places, math.nan), np.where(known, np.hypot(*velocity.T[:2]), math.nan)


def true_sources(waypoints: Waypoints, *, events: bool, where: str) -> list[TrueSource]:
    """Split a table of truth by its sources or, if all are `events`, by its rows."""
    if events:
        rows = enumerate(zip(waypoints.sources, waypoints.times, waypoints.positions, strict=True), 1)
        return [TrueSource(name or f"#{number}", time[None], place[None]) for number, (name, time, place) in rows]
    rows_of: dict[str, list[int]] = {}
    for row, name in enumerate(waypoints.sources):
        rows_of.setdefault(name.casefold(), []).append(row)
    sources = []
    for own in rows_of.values():
        times, firsts, moments = np.unique(waypoints.times[own], return_index=True, return_inverse=True)
        positions = waypoints.positions[own]
        apart = np.linalg.norm((positions - positions[firsts][moments])[:, :2], axis=1)
        if apart.max() > _SAME_SOURCE:
            raise InputError(
                f"{where}: at {waypoints.times[own][apart.argmax()]:.3f} s a source is in two places "
                f"{apart.max():.0f} m apart. Name each source in a 'source' column."
            )
        sources.append(TrueSource(waypoints.sources[own[0]], times, positions[firsts]))
    paths = {plain(source.name): source.name for source in sources if not source.is_event}
    for source in sources:
        if source.is_event and (like := paths.get(plain(source.name))):
            log.warning(
                "%s: %r has one row, so it is taken as an event. Is it meant to be %r?", where, source.name, like
            )
    return sources
