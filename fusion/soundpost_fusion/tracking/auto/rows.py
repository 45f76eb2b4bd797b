"""A target's measurements as rows of a linear system: bearings, then elevations, then frequencies."""

import math
from collections.abc import Collection
from dataclasses import dataclass

import numpy as np

from soundpost_common.arrays import Floats, Ints
from soundpost_common.geometry import wrap
from soundpost_fusion.estimators.sight import sight
from soundpost_fusion.tracking.auto.belief import Belief
from soundpost_fusion.tracking.auto.scan import Scan

_MOST_WARPS = 6  # arrays whose lasting errors one target keeps track of
_LEAST_WARP = 0.4  # degrees: about 7 mm in a 2 m array, and none is set down better
_MISTIMING = 0.03  # of a snapshot
_ELEVATION_FLOOR = math.radians(0.3)
_READING_SIGMA = 0.01  # relative, for a frequency that came without one
_PITCH_FLOOR = 1.5e-4  # relative: sound cards differ by this much in rate
_READING_FLOOR = 6e-4  # relative: the Doppler detector also smooths over more than a snapshot
_PITCH_CLUTTER = 0.3  # odds, for each unit of log pitch, that a reading is of something else
_HARMONICS = np.log([1 / 3, 1 / 2, 2 / 3, 1, 3 / 2, 2, 3])  # a node may have locked on another one


@dataclass(frozen=True)
class Rows:
    """r measurements, linearised about a state.

    Attributes:
        residuals: (r,) measured minus predicted.
        jacobian: (r, state).
        variances: (r,).
        wander: (r,) what a unit of pitch noise adds to the variance, between the state's time and the sound's.
        clutter: (r,) the density below which a row is more likely wild than good.
        travel: (bearings,) seconds that each one's sound took.
        doubt: (bearings,) the log of how much likelier a bearing's best candidate is than the one that was taken.
    """

    residuals: Floats
    jacobian: Floats
    variances: Floats
    wander: Floats
    clutter: Floats
    travel: Floats
    doubt: Floats


class Warps:
    """Where in a target's state the lasting errors of the arrays that hear it are.

    Misplaced microphones warp an array's bearings by a fixed a + b cos(2 bearing) + c sin(2 bearing), to first order.
    That does not average away over time, so a, b and c join the state.
    """

    def __init__(self) -> None:
        self._places: dict[str, int] = {}

    def place(self, belief: Belief, node: str, present: Collection[str]) -> int | None:
        """Of a node's a, b and c. When there is no room, they take that of a node which is not `present`, if any."""
        if node not in self._places:
            if len(self._places) < _MOST_WARPS:
                self._places[node] = belief.append(3)
            elif gone := [name for name in self._places if name not in present]:
                self._places[node] = self._places.pop(gone[0])
            else:
                return None
            belief.reset(self._places[node], np.zeros(3), np.full(3, 0.5))
        return self._places[node]


class Observation:
    """The measurements that one target was given in one step."""

    def __init__(
        self, belief: Belief, warps: Warps, scan: Scan, rows: Ints, variances: Floats, clutter: Floats
    ) -> None:
        self._belief, self._variances, self._clutter = belief, variances.copy(), clutter
        self._seen = scan.sightings.select(rows)
        self._heard = self._seen.heard + (self._seen.epoch - belief.time)
        self._snapshot, self.speed_of_sound = scan.snapshot, scan.sightings.speed_of_sound
        self._warped: list[tuple[int, int, float]] = []
        tones, present = [], set(self._seen.nodes.tolist())
        for index, record in enumerate(scan.records[row] for row in rows.tolist()):
            # Among many nodes, small lasting errors average out, and are not worth their cost.
            lasting = math.radians(max(record.systematic or 0, _LEAST_WARP if len(rows) <= _MOST_WARPS else 0))
            if lasting and (first := warps.place(belief, record.node, present)) is not None:
                self._warped.append((index, first, lasting))
                stated = math.radians(record.systematic or 0)
                self._variances[index] = max(variances[index] - 0.9 * stated**2, 0.1 * variances[index])
            if record.tone:
                tones.append((index, record.time, record.tone, (record.tone_sigma or 0) / record.tone, _PITCH_FLOOR))
            elif record.node in scan.dopplers and (scan.slots == scan.slots[rows[index]]).sum() == 1:
                tones += [
                    (index, r.time, r.frequency, r.sigma / r.frequency if r.sigma else _READING_SIGMA, _READING_FLOOR)
                    for r in scan.dopplers[record.node]
                ]
        self._tones = np.array(tones, float).reshape(-1, 5)
        self.tones = len(tones)

    def start_pitch(self) -> None:
        """Set the belief's pitch from these frequencies."""
        self._belief.start_pitch(float(np.log(np.sort(self._tones[:, 2])[self.tones // 2])))

    def linearise(self, state: Floats, cov: Floats) -> Rows:
        """The rows about a state whose covariance is `cov`."""
        seen, size = self._seen, self._belief.dimensions
        view = sight(self._belief.motion(state), seen.places[:, :size], self._heard, seen.speed_of_sound)
        bearing, distance = view.bearing, view.distance
        jacobian: Floats = np.zeros((len(seen), len(state)))
        jacobian[:, : 3 * size] = view.bearing_jacobian()
        for index, first, lasting in self._warped:
            basis = lasting * np.array([1, math.cos(2 * bearing[index]), math.sin(2 * bearing[index])])
            jacobian[index, first : first + 3] = basis
            bearing[index] += basis @ state[first : first + 3]
        # What linearising leaves out matters for a node so near that the source may be on either side of it.
        blur = (cov[0, 0] + cov[1, 1]) / distance**2
        curving = cov[0, 0] * cov[1, 1] - cov[0, 1] ** 2
        variances = self._variances + np.minimum(curving / distance**4, 1) * np.minimum(blur * 4, 1)
        # A bearing is a mean over its snapshot, weighted by loudness, so a fast sweep blurs it.
        variances += (_MISTIMING * self._snapshot * (jacobian[:, :size] @ state[size : 2 * size])) ** 2
        errors, surprise = seen.choose(bearing)
        parts: list[tuple[Floats, ...]] = [
            (errors, jacobian, variances, np.zeros(len(seen)), self._clutter * np.exp(surprise))
        ]
        if size == 3:
            tilted = np.isfinite(seen.elevation_sigmas)
            slopes = np.zeros((tilted.sum(), len(state)))
            slopes[:, :9] = view.elevation_jacobian()[tilted]
            rise = wrap(seen.elevations - view.elevation)[tilted]
            spread = seen.elevation_sigmas[tilted] ** 2 + _ELEVATION_FLOOR**2
            parts.append((rise, slopes, spread, np.zeros(len(rise)), 2 * self._clutter[tilted]))
        if self.tones:
            parts.append(self._tone_rows(state, cov))
        columns = parts[0] if len(parts) == 1 else [np.concatenate(column) for column in zip(*parts, strict=True)]
        residuals, jacobian, variances, wander, clutter = columns
        travel, doubt = distance / seen.speed_of_sound, surprise - seen.surprise.min(1)
        return Rows(residuals, jacobian, variances, wander, clutter, travel, doubt)

    def _tone_rows(self, state: Floats, cov: Floats) -> tuple[Floats, Floats, Floats, Floats, Floats]:
        belief, size, speed = self._belief, self._belief.dimensions, self.speed_of_sound
        assert belief.pitch is not None
        index, time, frequency, sigma, floor = self._tones.T
        view = sight(belief.motion(state), self._seen.places[index.astype(int), :size], time - belief.time, speed)
        shift = np.maximum(view.doppler, 0.1)
        errors = np.log(frequency / shift) - state[belief.pitch] - state[belief.pitch + 1] * view.emitted
        errors -= _HARMONICS[np.abs(errors[:, None] - _HARMONICS).argmin(1)]
        jacobian = np.zeros((len(errors), len(state)))
        jacobian[:, : 3 * size] = view.doppler_jacobian() / shift[:, None]
        jacobian[:, belief.pitch], jacobian[:, belief.pitch + 1] = 1, view.emitted
        # The shift is a product of direction and velocity, and linearising leaves out the product of their errors.
        spreads = np.diag(cov)
        product = spreads[:size].sum() / view.distance**2 * spreads[size : 2 * size].sum() / speed**2
        wander = np.abs(view.emitted) ** 3 / 3
        return errors, jacobian, sigma**2 + floor**2 + product, wander, np.full(len(errors), _PITCH_CLUTTER)
