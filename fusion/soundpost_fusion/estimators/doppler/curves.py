"""Each node's readings as one clean curve of frequency over time, on the same harmonic as the other nodes'."""

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from soundpost_common.arrays import Floats, Mask
from soundpost_common.records import Doppler

FEWEST_READINGS = 6
"""A node with fewer cannot show the shape of a pass."""
MAD_TO_SIGMA = 1.4826
_RATIOS = np.array(sorted({top / bottom for top in range(1, 5) for bottom in range(1, 5)}))
_JUMP_TOLERANCE = 0.06  # relative; how near to a ratio of harmonics a jump must be, with noise and a pass on top
_WILD = 5.0  # sigmas from the running median
_WILD_BEND = 9.0  # times the lower third of the second differences: about four sigmas
_LEAST_SIGMA = 1e-4  # relative; sound cards' clocks differ by this much, whatever a reading claims
_STANDING = 5.0  # m; a node that strays further adds a Doppler shift of its own, which the model lacks
_UNLIKE = 2.0  # a node's noise is its own only if it differs from the others' by this factor
_UNISON = 0.1  # of a curve's own variation; two curves that differ by less are one
_SHAPE_POINTS = 200  # readings enough to find the shape of a curve


@dataclass(frozen=True)
class Shape:
    """The straight pass that best fits one curve: pitch * (1 - swing * x / sqrt(1 + x²)), x = (t - time) / width.

    These are the features of step (i) in Lindgren et al. (2015), taken from all the readings in place of the
    extremes and a slope. `swing` is about speed / c, and `significance` is the swing in its own sigmas.
    """

    swing: float
    time: float
    width: float
    significance: float

    def since(self, time: float) -> "Shape":
        """The same shape, with its time counted from this one."""
        return replace(self, time=self.time - time)


@dataclass(frozen=True)
class Curve:
    """One node's readings in order of time. `frequencies` are theirs times `ratios`; `smooth` is the running median."""

    readings: tuple[Doppler, ...]
    place: Floats
    times: Floats
    frequencies: Floats
    ratios: Floats
    sigmas: Floats
    smooth: Floats
    tame: Mask
    shape: Shape

    @property
    def node(self) -> str:
        """The node's id."""
        return self.readings[0].node

    def scaled(self, ratio: float) -> "Curve":
        """The curve on another harmonic."""
        arrays = {name: getattr(self, name) * ratio for name in ("frequencies", "ratios", "sigmas", "smooth")}
        return replace(self, **arrays)


def curves_of(readings: Sequence[Doppler], epoch: float) -> list[Curve]:
    """The curves of the nodes that stand still and have enough readings, with times counted from `epoch`."""
    by_node: dict[str, list[Doppler]] = defaultdict(list)
    for reading in sorted(readings, key=lambda reading: (reading.node, reading.time)):
        by_node[reading.node].append(reading)
    curves = [curve for some in by_node.values() if (curve := _curve(some, epoch))]
    return _with_pooled_noise(_on_one_harmonic(curves)) if curves else []


def harmonic_ratio(ratio: float) -> tuple[float, float]:
    """The nearest ratio of two low harmonics, and the relative distance to it."""
    misses = np.abs(np.log(ratio / _RATIOS))
    return float(_RATIOS[misses.argmin()]), float(misses.min())


def in_unison(curves: Sequence[Curve], speed_of_sound: float) -> bool:
    """Whether all nodes hear one curve, apart from travel times, as they do when the source stands still."""
    first = max(curves, key=lambda curve: len(curve.times))
    for curve in curves:
        reach = float(np.linalg.norm(curve.place - first.place)) / speed_of_sound
        shared = (curve.times > first.times[0] + reach) & (curve.times < first.times[-1] - reach)
        if shared.sum() >= FEWEST_READINGS:
            delayed = curve.times[shared] + reach * np.linspace(-1, 1, 9)[:, None]
            differences = np.interp(delayed, first.times, first.smooth) - curve.smooth[shared]
            if differences.std(1).min() > _UNISON * curve.smooth.std():
                return False
    return True


def running_median(values: Floats) -> Floats:
    """Of five, which drops up to two wild values in a row and leaves a steady rise or fall as it is."""
    index = np.abs(np.arange(len(values))[:, None] + np.arange(-2, 3))
    index = np.abs(len(values) - 1 - np.abs(len(values) - 1 - index))
    return np.asarray(np.sort(values.take(index, mode="clip"), axis=1)[:, 2])


def noise_of(values: Floats) -> float:
    """The standard deviation of white noise on a smooth curve, from second differences, unmoved by wild values."""
    bends = np.sort(np.abs(values[2:] - 2 * values[1:-1] + values[:-2]))
    # One wild value spoils three differences, so first leave out those far above the lower third.
    tame = int(np.searchsorted(bends, _WILD_BEND * bends[len(bends) // 3], side="right"))
    return MAD_TO_SIGMA * float(bends[tame // 2]) / math.sqrt(6)


def _curve(readings: list[Doppler], epoch: float) -> Curve | None:
    table = np.array([(r.east, r.north, r.up, r.time - epoch, r.frequency, r.sigma or np.nan) for r in readings])
    places, times, heard, stated = table[:, :3], *table[:, 3:].T
    place = places.mean(0)
    if len(set(times.tolist())) < FEWEST_READINGS or np.abs(places - place)[:, :2].max() > _STANDING:
        return None
    ratios = _unjumped(heard)
    frequencies = heard * ratios
    noise, smooth = noise_of(frequencies), running_median(frequencies)
    sigmas = np.hypot(np.where(stated > 0, stated * ratios, noise), _LEAST_SIGMA * smooth.mean())
    tame = np.abs(frequencies - smooth) <= _WILD * np.maximum(sigmas, noise) + np.abs(np.gradient(smooth))
    shape = _shape(times[tame], frequencies[tame])
    return Curve(tuple(readings), place, times, frequencies, ratios, sigmas, smooth, tame, shape)


def _unjumped(frequencies: Floats) -> Floats:
    """Factors that undo a node's jumps from one harmonic to another, keeping the harmonic that it mostly held."""
    ratios = np.ones(len(frequencies))
    if np.abs(np.diff(np.log(frequencies))).max() < math.log(4 / 3) - _JUMP_TOLERANCE:
        return ratios
    start = int(np.argsort(frequencies)[len(frequencies) // 2])
    ratios[start:] = _followed(frequencies[start:].tolist())
    ratios[start::-1] = _followed(frequencies[start::-1].tolist())
    return ratios


def _followed(frequencies: list[float]) -> list[float]:
    """Factors that keep readings on the first one's harmonic. A jump counts once three readings agree on it."""
    ratios, held, recent = [], 1.0, frequencies[:1] * 3
    for index, heard in enumerate(frequencies):
        expected, ahead = sorted(recent[-3:])[1], frequencies[index : index + 3]
        if abs(math.log(heard * held / expected)) < 2 * _JUMP_TOLERANCE:
            recent.append(heard * held)
        elif len(ahead) == 3 and max(ahead) < (1 + _JUMP_TOLERANCE) * min(ahead):
            ratio, miss = harmonic_ratio(expected / heard)
            # A jump of less than an octave must be more exact, since a fast pass falls almost as far.
            if ratio == 1 or miss < _JUMP_TOLERANCE * min(1.5 * math.log2(ratio / held) ** 2, 1):
                held = ratio
            recent = [heard * held] * 3
        ratios.append(held)
    return ratios


def _shape(times: Floats, frequencies: Floats) -> Shape:
    """A grid search over time and width; pitch and swing are linear."""
    stride = -(-len(times) // _SHAPE_POINTS)
    times, frequencies = times[::stride], frequencies[::stride]
    span = max(float(times[-1] - times[0]), 1e-3)
    centres = times[:: 1 + len(times) // 64]
    widths = span / 3 * np.geomspace(min(1.5 / len(times), 0.05), 1, 8)
    since = (times - centres[:, None]).astype(np.float32)
    falls = (-since / np.sqrt(since**2 + widths.astype(np.float32)[:, None, None] ** 2)).reshape(-1, len(times))
    means = falls.mean(1)
    norms = np.sqrt(np.maximum(np.vecdot(falls, falls) - len(times) * means**2, 1e-6))
    centred = frequencies - frequencies.mean()
    matches = falls @ centred.astype(np.float32) / norms
    best = int(matches.argmax())
    match = float(matches[best])
    amplitude = min(max(match, 0.0) / float(norms[best]), float(np.ptp(frequencies)))
    pitch = float(frequencies.mean() - amplitude * means[best])
    scatter = math.sqrt(max(float(centred @ centred) - match**2, 0) / len(times)) + _LEAST_SIGMA * pitch
    width, centre = divmod(best, len(centres))
    return Shape(amplitude / pitch, float(centres[centre]), float(widths[width]), match / scatter)


def _on_one_harmonic(curves: list[Curve]) -> list[Curve]:
    """All curves on the harmonic that most nodes hold, or else on the lowest."""
    middles = [_middle(curve) for curve in curves]
    pitches = np.sort(middles)
    agreeing = (np.abs(np.log(pitches[:, None] / pitches)) < 2 * _JUMP_TOLERANCE).sum(1)
    common = pitches[agreeing.argmax()]
    return [curve.scaled(harmonic_ratio(common / middle)[0]) for curve, middle in zip(curves, middles, strict=True)]


def _middle(curve: Curve) -> float:
    """Midway between the pitch coming and going, which is near the emitted one at any node."""
    ordered, spared = np.sort(curve.smooth), len(curve.smooth) // 10
    return float(ordered[spared] + ordered[-1 - spared]) / 2


def _with_pooled_noise(curves: list[Curve]) -> list[Curve]:
    """Nodes that state no sigma share one, since a few dozen readings give each node's own only roughly."""
    unstated = {curve.node: curve.sigmas[0] for curve in curves if not any(r.sigma for r in curve.readings)}
    pooled = float(np.median(list(unstated.values()) or [1.0]))
    alike = {node for node, sigma in unstated.items() if 1 / _UNLIKE < sigma / pooled < _UNLIKE}
    return [replace(c, sigmas=np.full(len(c.times), pooled)) if c.node in alike else c for c in curves]
