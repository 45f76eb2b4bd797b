"""The search of a spectrum: over a grid of directions, then between its points.

A direction is a pair: the bearing, and a second coordinate that is the elevation for an array that resolves it, or the
wavefront's curvature for one so wide that sources are in its near field. For any other array it is always zero.
"""

import math
from dataclasses import dataclass
from functools import partial

import numpy as np

from soundpost_common.arrays import Complexes, Floats, Ints
from soundpost_node.detectors.bearing.array import Layout, steering
from soundpost_node.detectors.bearing.spectrum import Spectrum, evaluate, quadratic_forms

_TABLE_BYTES = 16e6  # above this, steering vectors are made afresh for the best bands only
_BANDS_WITHOUT_TABLE, _STRETCHES = 12, 8
_NEAREST = 1.5  # apertures: the closest source that is searched for
_CLIMBS = 12
_LONGEST_MOVE = 3.0  # steps
_BLUNT = 0.25  # a peak whose depth bends by more than this share over a step is looked at again with shorter steps
_STENCIL = np.array([[0, 0], [-1, 0], [1, 0], [0, -1], [0, 1]], float)


@dataclass(frozen=True)
class Peak:
    """A refined peak.

    Attributes:
        direction: (2,) the bearing, and the second coordinate.
        vector: (bands, microphones) steering vectors towards it.
        scatter: the variance of the bearing that the disagreement between bands implies.
        voters: how many bands, in effect, that rests on.
    """

    direction: Floats
    vector: Complexes
    scatter: float
    voters: float


class Scanner:
    """Holds the grid for one array and one set of bands, whose middles have these wavenumbers."""

    def __init__(self, layout: Layout, wavenumbers: Floats, elevation: bool) -> None:
        self.layout, self.elevation = layout, elevation
        radians_across = wavenumbers[-1] * layout.aperture
        count = int(np.clip(radians_across * (5 if elevation else 24), 72 if elevation else 180, 2400))
        count += count % 2  # so that both ends of a linear array are on the grid
        self._bearings = np.arange(count) * (2 * np.pi / count) + (layout.axis or 0.0)
        self._seconds = np.zeros(1)
        bend = radians_across / (8 * _NEAREST)  # phase at the array's edge that the nearest source adds
        if elevation:
            self._seconds = np.linspace(
                -np.pi / 2 * layout.tall, np.pi / 2, min(count // 4, 45) * (1 + layout.tall) + 1
            )
        elif bend > 1.5 and layout.aperture > 5:
            self._seconds = np.linspace(0, 1 / (_NEAREST * layout.aperture), min(int(bend * 1.5) + 1, 8))
        self._steps = np.array([2 * np.pi / count, np.ptp(self._seconds) / max(len(self._seconds) - 1, 1)])
        self._leads = self.leads(np.stack(np.meshgrid(self._bearings, self._seconds), -1).reshape(-1, 2))
        self._upper = np.flatnonzero(np.triu(np.ones((len(layout.mics),) * 2), 1))
        self._table: Floats | None = None
        self._upsampling: Floats | None = None
        if len(self._seconds) == 1:
            self._tabulate(wavenumbers, int(radians_across + 3 * radians_across ** (1 / 3)) + 3)

    def leads(self, directions: Floats) -> Floats:
        """(..., microphones) for directions (..., 2)."""
        if self.elevation:
            return self.layout.leads(directions[..., 0], elevation=directions[..., 1])
        return self.layout.leads(directions[..., 0], curvature=directions[..., 1] if len(self._seconds) > 1 else None)

    def coarse(self, spectrum: Spectrum, wavenumbers: Floats, weights: Floats) -> tuple[Floats, Floats, Floats]:
        """The grid's peaks, highest first: directions (n, 2), heights from 0 to 1, and each band's lowest form."""
        if self._table is None:
            chosen = _best_bands(weights)
            vectors = steering(wavenumbers[chosen], self._leads)
            forms = evaluate(spectrum, lambda matrices: quadratic_forms(matrices[chosen], vectors))
            least = forms.min(1, keepdims=True)
            lowest = np.full((len(weights), 1), np.median(least))
            lowest[chosen], weights = least, weights[chosen]
        else:
            forms = evaluate(spectrum, self._tabulated_forms)
            lowest = least = forms.min(1, keepdims=True)
        scores = (weights @ spectrum.score(forms, least)).reshape(len(self._seconds), -1)
        profile = scores.max(0)
        columns = self._summits(profile)
        directions = np.array([self._bearings[columns], self._seconds[scores[:, columns].argmax(0)]]).T
        heights = profile[columns] - profile.min()
        return directions, heights / (heights[:1] + 1e-30), lowest

    def refine(self, spectrum: Spectrum, wavenumbers: Floats, weights: Floats, lowest: Floats, start: Floats) -> Peak:
        """Climb from a grid point by fitting parabolas, steering each band at the frequency where its power lies."""
        axes = 1 if len(self._seconds) == 1 else 2
        settled = 1.0 if axes == 1 else 0.2  # steps; a move along one axis shifts the peak along the other
        direction, steps, shares = start.copy(), self._steps / 2, weights.astype(float) / weights.sum()
        for _ in range(_CLIMBS):
            vectors = steering(wavenumbers, self.leads(direction + _STENCIL[: 1 + 2 * axes] * steps))
            scores = spectrum.score(evaluate(spectrum, partial(quadratic_forms, vectors=vectors)), lowest)
            middle, *sides = map(spectrum.depth, (shares @ scores).tolist())
            step, done = steps[0], True
            for axis, (before, after) in enumerate(zip(sides[::2], sides[1::2], strict=True)):
                bend = max(before + after - 2 * middle, 1e-9 * middle)
                move = min(max((before - after) / (2 * bend), -_LONGEST_MOVE), _LONGEST_MOVE)
                moved = direction[axis] + move * steps[axis]
                moved = min(max(moved, self._seconds[0]), self._seconds[-1]) if axis else moved
                if abs(moved - direction[axis]) > settled * steps[axis]:
                    done = False
                elif bend > _BLUNT * middle:
                    done = False
                    steps[axis] *= math.sqrt(_BLUNT * middle / bend) / 2
                direction[axis] = moved
            if done:
                break
        scatter, voters = _disagreement(shares[:, None] * scores)
        return Peak(direction, steering(wavenumbers, self.leads(direction)), scatter * step**2, voters)

    def _summits(self, profile: Floats) -> Ints:
        ring = np.concatenate([profile[-1:], profile, profile[:1]])
        columns = ((profile >= ring[:-2]) & (profile > ring[2:])).nonzero()[0]
        if self.layout.axis is not None:  # the other half is the mirror image
            columns = columns[columns <= len(profile) // 2]
        return columns[(-profile[columns]).argsort(kind="stable")]

    def _tabulate(self, wavenumbers: Floats, harmonics: int) -> None:
        """Around the horizon a form is a Fourier series with few harmonics, so a few bearings give all the others."""
        count, (first, second) = 2 * harmonics + 1, np.divmod(self._upper, len(self.layout.mics))
        if len(wavenumbers) * count * len(first) * 8 > _TABLE_BYTES or count > len(self._bearings):
            return
        leads = self.layout.leads(np.arange(count) * (2 * np.pi / count) + self._bearings[0])
        self._table = np.ascontiguousarray(2 * steering(wavenumbers, leads[:, first] - leads[:, second])).view(
            np.float32
        )
        fine = len(self._bearings)
        self._upsampling = (np.fft.irfft(np.fft.rfft(np.eye(count)), fine) * (fine / count)).astype(np.float32)

    def _tabulated_forms(self, matrices: Complexes) -> Floats:
        """v^H Q v is the trace of Q plus one real product over the pairs of microphones."""
        assert self._table is not None and self._upsampling is not None
        upper = matrices.reshape(len(matrices), -1).take(self._upper, 1).view(np.float32)
        trace = matrices.real.trace(axis1=1, axis2=2)[:, None]
        forms: Floats = ((self._table @ upper[:, :, None])[..., 0] + trace) @ self._upsampling
        return forms if forms.min() > 0 else np.maximum(forms, 1e-5 * trace)


def _best_bands(weights: Floats) -> Ints:
    """The best of each stretch of the spectrum, so that a loud source does not take them all, then the next best."""
    ranks = weights.copy()
    for stretch in np.array_split(ranks, min(_STRETCHES, len(ranks))):
        stretch[stretch.argmax()] += 1
    return np.argsort(-ranks, kind="stable")[:_BANDS_WITHOUT_TABLE]


def _disagreement(scores: Floats) -> tuple[float, float]:
    """A `Peak`'s scatter, in steps squared, and voters, from weighted scores (bands, points of the stencil).

    It is the sandwich estimate: the squares of the bands' pulls on the peak, over the square of its sharpness.
    """
    middle, before, after = scores.T[:3]
    slopes, bends = (after - before) / 2, 2 * middle - before - after
    bend = max(float(bends.sum()), 1e-12)
    pulls = slopes - bends * (slopes.sum() / bend)
    votes = np.maximum(bends, 1e-30)
    return float(pulls @ pulls / bend**2), float(votes.sum() ** 2 / (votes @ votes))
