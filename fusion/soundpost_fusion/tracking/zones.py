"""Comings and goings at the zones of a site."""

from collections import Counter
from collections.abc import Iterable, Sequence

import numpy as np

from soundpost_common.arrays import Floats
from soundpost_common.records import Enter, Estimate, Leave, Track
from soundpost_common.site.zone import Zone
from soundpost_fusion.tracking.report import SILENCE, patience

_LEAST_MARGIN = 1.0  # metres: a parked source stays put even where its covariance is too hopeful


class _Area:
    def __init__(self, zone: Zone) -> None:
        self.zone = zone
        self.corners = np.array(zone.polygon)
        self.edges = np.roll(self.corners, -1, axis=0) - self.corners
        self.squared_lengths = np.maximum((self.edges**2).sum(1), 1e-12)
        self.low, self.high = self.corners.min(0).tolist(), self.corners.max(0).tolist()
        area = abs(float(np.sum(self.corners[:, 0] * self.edges[:, 1] - self.corners[:, 1] * self.edges[:, 0]))) / 2
        self.entry_limit = area / float(np.sqrt(self.squared_lengths).sum())  # half the inradius of a square or disc
        self.inside: set[int] = set()

    def crossed(self, track: Track) -> bool:
        """Whether a track is now beyond the margin, on the other side from where it was."""
        was_inside = track.track in self.inside
        near = self.low[0] <= track.east <= self.high[0] and self.low[1] <= track.north <= self.high[1]
        if not (was_inside or near):
            return False
        offsets = np.array([track.east, track.north]) - self.corners
        if self._contains(offsets) == was_inside:
            return False
        along = np.clip((offsets * self.edges).sum(1) / self.squared_lengths, 0, 1)
        gaps = offsets - along[:, None] * self.edges
        gap = gaps[np.argmin((gaps**2).sum(1))]
        distance, margin = float(np.hypot(*gap)), self.zone.margin
        if margin is None:
            spread = np.sqrt(max(gap @ np.array(track.cov)[:2, :2] @ gap, 0)) / max(distance, 1e-9)
            margin = max(float(spread), _LEAST_MARGIN)
        return distance >= (margin if was_inside else min(margin, self.entry_limit))

    def _contains(self, offsets: Floats) -> bool:
        """The even-odd rule, along a ray to the east."""
        straddles = (offsets[:, 1] < 0) != (np.roll(offsets[:, 1], -1) < 0)
        side = offsets[:, 1] * self.edges[:, 0] - offsets[:, 0] * self.edges[:, 1]
        return bool(np.count_nonzero(straddles & (side * self.edges[:, 1] > 0)) % 2)


class ZoneWatch:
    """Turns tracks into `Enter` and `Leave` records. Every enter is followed by one leave.

    A track has crossed an edge once it is a margin beyond it, so one that dithers on the edge counts once.
    """

    def __init__(self, zones: Iterable[Zone], resumed: Sequence[Track] = ()) -> None:
        self._areas = [_Area(zone) for zone in zones]
        self._entered: Counter[str] = Counter()
        self._last: dict[int, Track] = {}
        self._heard: dict[int, tuple[float, float]] = {}  # engine time of a track's last estimate, and the patience
        for track in resumed:  # these entered before a restart, and that has been told
            self.update(track.time or 0.0, [track])
        self._entered.clear()

    @property
    def idle(self) -> bool:
        """Whether no track is inside a zone, so that time alone changes nothing."""
        return not any(area.inside for area in self._areas)

    def update(self, time: float, estimates: Sequence[Estimate]) -> list[Estimate]:
        """The leaves of tracks that had ended by `time`, and then the crossings that these estimates show."""
        tracks = [track for track in estimates if isinstance(track, Track)] if self._areas else []
        for track in tracks:
            before, wait = self._heard.get(track.track, (time, SILENCE))
            if before != time:
                wait = patience(time - before)
            held_back = 0.0 if track.time is None else time - track.time  # a smoother gives its estimates in bursts
            self._heard[track.track] = (time, max(wait, held_back))
            self._last[track.track] = track
        records = self._end([key for key, (heard, wait) in self._heard.items() if time - heard > wait])
        return records + [self._cross(area, track) for track in tracks for area in self._areas if area.crossed(track)]

    def finish(self) -> list[Estimate]:
        """The stream has ended, and with it every track."""
        return self._end(list(self._heard))

    def _end(self, ids: Sequence[int]) -> list[Estimate]:
        records: list[Estimate] = []
        for key in ids:
            del self._heard[key]
            track = self._last.pop(key)
            records += [self._cross(area, track, ended=True) for area in self._areas if key in area.inside]
        return records

    def _cross(self, area: _Area, track: Track, *, ended: bool = False) -> Estimate:
        name = area.zone.name
        area.inside ^= {track.track}
        if track.track not in area.inside:
            return Leave(time=track.time, zone=name, track=track.track, inside=len(area.inside), ended=ended)
        self._entered[name] += 1
        return Enter(time=track.time, zone=name, track=track.track, inside=len(area.inside), count=self._entered[name])
