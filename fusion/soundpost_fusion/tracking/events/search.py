"""The likeliest sound that explains one arrival together with others of the nodes around it."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from soundpost_common.arrays import Floats
from soundpost_common.records import Arrival
from soundpost_fusion.estimators.arrivals.descent import Fits
from soundpost_fusion.estimators.arrivals.heard import Heard
from soundpost_fusion.estimators.arrivals.mixture import HEARING, evidence, explore, position_prior
from soundpost_fusion.estimators.arrivals.solve import COARSE, SCALES, redundancy, scale_prior
from soundpost_fusion.estimators.arrivals.starts import starts_with
from soundpost_fusion.options import Options
from soundpost_fusion.tracking.events.ears import Ears, Pulse, stray_rate
from soundpost_fusion.tracking.events.sounds import SAME_RHYTHM, Sound

LATEST_DETOUR = 0.3
"""Seconds by which a reflection may be late where the direct path is blocked."""

_BLOCKED = 0.1  # the share of nodes within earshot that hear only such a reflection
_UNCHECKED = (0.5, 3.5)  # log odds held against a smallest set, which always fits: alone, and among other nodes
_BUSY_SECONDS = 20.0  # over which the rate of sounds from other places is taken
_PARTNERS = {2: 20, 3: 13}  # arrivals from which starts are made, by dimensions: about 200 to 300 sets
_OVERHEAD = 40  # a search costs as much again as this many more arrivals would
_PER_NODE = 8  # the most arrivals of one node that enter a search
_SOUND_RATE = 0.015  # sounds a second that are expected among the nodes around an arrival
_REPEAT_RATE, _REPEAT_SECONDS = 0.3, 5.0  # the same where there has just been one, and for how long
_REPEAT_RADIUS = 0.02  # of the aperture
_EARSHOT = 1.5  # the edge of an evenly filled disc, over the mean distance from its centre
_FLATTERY = 0.7  # log odds that an arrival gains by chance, as its node's rate of strays comes from a small count
_WIDEST_SCALE = 0.04  # seconds; beyond it, chance arrivals agree too easily


@dataclass
class Effort:
    """Work done, in arrivals examined. A count stands in for a clock, so that a replay sheds what the service shed."""

    spent: int = 0


@dataclass(frozen=True)
class Candidate:
    """A sound that may have happened.

    Attributes:
        score: the log odds of that, against its arrivals being strays.
        members: the pulses that it explains.
        pulses: all that were considered, in the order of `heard`.
        prior: the probability of each of `SCALES`.
    """

    score: float
    members: tuple[Pulse, ...]
    pulses: tuple[Pulse, ...]
    heard: Heard
    state: Floats
    prior: Floats


def search(
    anchor: Pulse, ears: Ears, recent: Sequence[Sound], habit: Floats, effort: Effort, options: Options
) -> Candidate | None:
    """The best candidate that has `anchor` as a member. `habit` is what earlier events add to the prior on scale."""
    pulses, lags, silent = _gather(anchor, ears)
    heard = Heard.of([pulse.arrival for pulse in pulses], options)
    if redundancy(heard, np.ones(len(pulses), bool)) < 0:
        return None
    speed, row = options.speed_of_sound, pulses.index(anchor)
    odds = speed / np.array([pulse.clutter for pulse in pulses])
    # A partner is promising if it is unlikely to be a stray that fell within its node's lag by chance.
    others = np.flatnonzero(heard.node != heard.node[row])
    partners = others[np.argsort(lags[others] / odds[others], kind="stable")[: _PARTNERS[heard.dimensions]]]
    repeated = _repeated_places(anchor.arrival, heard, recent)
    emissions = heard.ranges[row] - np.linalg.norm(repeated - heard.places[row], axis=1)
    repeats = np.repeat(np.column_stack([repeated, emissions])[:, None], 2, 1)
    twins = np.concatenate([starts_with(heard, row, partners), repeats])
    if not len(twins):
        return None
    effort.spent += len(pulses) + _OVERHEAD

    prior = habit + (1 - habit.sum()) * scale_prior(heard.aperture / speed)
    rungs = SCALES[COARSE] <= _WIDEST_SCALE
    mass = np.convolve(prior, np.ones(COARSE.step), "same")[COARSE][rungs]
    fits, scales = explore(heard, odds, twins, SCALES[COARSE][rungs] * speed, keep=2)
    score = evidence(heard, fits) + np.repeat(np.log(mass), len(scales) // len(mass))
    score += _earshot(heard, fits, odds, silent - heard.origin)
    members = fits.weights.share > 0.5
    spare = (members * (1 + (heard.bearing_weight > 0))).sum(1) - heard.dimensions - 1
    checked = spare > 0
    usual = _SOUND_RATE + checked * _activity(anchor.arrival, heard, recent)
    score += np.log((usual + _repeat_rate(heard, fits.states, repeated)) / speed)
    score -= ~checked * np.where(members.sum(1) == len(heard.firsts) + len(silent), *_UNCHECKED)
    for best in np.argsort(-score).tolist():
        if members[best, row] and redundancy(heard, members[best]) >= 0:
            chosen = tuple(pulses[index] for index in np.flatnonzero(members[best]))
            total = float(score[best]) + _burst_credit(chosen, ears) - _FLATTERY * int(spare[best])
            return Candidate(total, chosen, tuple(pulses), heard, fits.states[best], prior)
    return None


def _gather(anchor: Pulse, ears: Ears) -> tuple[list[Pulse], Floats, Floats]:
    """The free pulses that could be of the anchor's sound, their nodes' lags, and the places of nodes with none."""
    pulses, lags, silent = [], [], []
    time, own = anchor.arrival.time, ears[anchor.arrival.node]
    for ear, lag in ears.around(anchor.arrival):
        near = [anchor] if ear is own else [p for p in ear.pulses if abs(p.arrival.time - time) <= lag and not p.taken]
        if near:
            ear.weigh()
            pulses += sorted(near, key=lambda pulse: pulse.clutter)[:_PER_NODE]
            lags += [lag] * min(len(near), _PER_NODE)
        else:
            silent.append(ear.number)
    return pulses, np.array(lags), ears.places[silent]


def _repeated_places(anchor: Arrival, heard: Heard, recent: Sequence[Sound]) -> Floats:
    """(k, 3) where sounds have just come from, around these nodes."""
    places = [
        sound.position - heard.origin
        for sound in recent
        if sound.located and abs(sound.delay(anchor, heard.options)) < _REPEAT_SECONDS and anchor.node in sound.members
    ]
    return np.array(places[-4:]).reshape(-1, 3)


def _activity(anchor: Arrival, heard: Heard, recent: Sequence[Sound]) -> float:
    """Places a second from which this node has lately heard sounds, beyond the first."""
    cell = heard.aperture / 10
    places = {
        tuple(np.rint((sound.position[:2] - heard.origin[:2]) / cell))
        for sound in recent
        if sound.located and anchor.node in sound.members and anchor.time - sound.time < _BUSY_SECONDS
    }
    return max(len(places) - 1, 0) / _BUSY_SECONDS


def _repeat_rate(heard: Heard, states: Floats, repeated: Floats) -> Floats:
    """(h,) further sounds a second, as a factor of the position prior: shots come in bursts, and birds call again."""
    if not len(repeated):
        return np.zeros(len(states))
    variance = (_REPEAT_RADIUS * heard.aperture) ** 2
    squared = ((states[:, None, :2] - repeated[:, :2]) ** 2).sum(2).min(1)
    density = np.exp(-squared / (2 * variance) - position_prior(heard, states)) / (2 * np.pi * variance)
    return np.asarray(_REPEAT_RATE * density)


def _earshot(heard: Heard, fits: Fits, odds: Floats, silent: Floats) -> Floats:
    """(h,) what the log likelihood gains or loses once the chance of hearing falls with distance.

    A sound is less credible for every node that missed it though it is as near as those that did not,
    unless that node heard something soon after.
    """
    share = np.add.reduceat(fits.weights.share, heard.firsts, 1)
    distance = fits.distance[:, heard.firsts]
    earshot = _EARSHOT * ((share * distance).sum(1, keepdims=True) + 1e-6) / (share.sum(1, keepdims=True) + 1e-6)
    distance = np.hstack([distance, np.linalg.norm(fits.states[:, None, :3] - silent, axis=2)])
    latest = LATEST_DETOUR * heard.options.speed_of_sound
    late = np.add.reduceat(((fits.residuals > 0) & (fits.residuals < latest)) * odds / latest, heard.firsts, 1)
    share, late = (np.pad(array, ((0, 0), (0, len(silent)))) for array in (share, late))
    hearing = HEARING / (1 + (distance / earshot) ** 4)
    missed = 1 - hearing + hearing * _BLOCKED * late
    return np.asarray(np.log((1 - share) * missed + share * hearing * (1 - HEARING) / HEARING).sum(1))


def _burst_credit(members: Sequence[Pulse], ears: Ears) -> float:
    """What the log odds gain once the other rounds of a burst are no longer counted as strays.

    Rounds take the same paths, so every node hears the same intervals between them, however crooked the paths are.
    """
    columns = [ears[pulse.arrival.node].columns() for pulse in members]
    heard_at = np.array([pulse.arrival.time for pulse in members])
    ages = [time - times for time, (times, _, _) in zip(heard_at, columns, strict=True)]
    pooled, credit = np.sort(np.concatenate(ages)), 0.0
    for pulse, age, (_, levels, free) in zip(members, ages, columns, strict=True):
        agreeing = np.searchsorted(pooled, age + SAME_RHYTHM) - np.searchsorted(pooled, age - SAME_RHYTHM)
        reached = (heard_at - age[:, None] <= ears.latest + SAME_RHYTHM).sum(1)
        rounds = (agreeing >= 0.6 * reached) & (agreeing >= np.minimum(reached, 3)) & (reached > 1)
        level = levels[np.abs(age).argmin()]
        strays = stray_rate(age, levels - level, free * ~rounds, level)
        credit += float(np.log(pulse.clutter / (strays + pulse.echoes)))
    return credit
