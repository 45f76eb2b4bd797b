"""The likeliest sound that explains one arrival together with others of the nodes around it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import compress

import numpy as np
from scipy.spatial.distance import cdist

from soundpost_common.arrays import Floats, Ints, Mask
from soundpost_common.records import Arrival
from soundpost_fusion.estimators.arrivals.descent import Fits, descend, evaluate
from soundpost_fusion.estimators.arrivals.heard import Heard
from soundpost_fusion.estimators.arrivals.mixture import HEARING, Mixture, evidence, position_prior, promising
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
_IN_RHYTHM = 0.6  # of the nodes that a round has had time to reach, the share that must agree on its interval
_HOPELESS = 7.0  # log odds against the best start that end a search; refining one seldom gains more than 4
_ITERATIONS = 6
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
    starts, scales = promising(heard, odds, twins, SCALES[COARSE][rungs] * speed, keep=2)
    loss = Mixture(heard, odds, scales)
    log_mass = np.repeat(np.log(mass), len(scales) // len(mass))
    setting = _Setting(heard, odds, log_mass, silent - heard.origin, repeated, _activity(anchor.arrival, heard, recent))

    fits = evaluate(heard, starts, loss)
    score, members, _ = setting.judge(fits)
    if _is_hopeless(float(score.max()), tuple(compress(pulses, members[score.argmax()])), ears):
        return None
    fits = descend(heard, fits, loss, _ITERATIONS, score)
    score, members, spare = setting.judge(fits)
    for best in np.argsort(-score).tolist():
        if members[best, row] and redundancy(heard, members[best]) >= 0:
            chosen = tuple(compress(pulses, members[best]))
            total = float(score[best]) + _burst_credit(chosen, ears) - _FLATTERY * int(spare[best])
            return Candidate(total, chosen, tuple(pulses), heard, fits.states[best], prior)
    return None


@dataclass(frozen=True)
class _Setting:
    """What bears on the odds of a sound, beyond how well its arrivals agree.

    Attributes:
        log_mass: (h,) of the prior on each fit's scale.
        silent: (k, 3) the nodes that heard nothing.
        repeated: (k, 3) where sounds have just come from.
        activity: sounds a second from other places.
    """

    heard: Heard
    odds: Floats
    log_mass: Floats
    silent: Floats
    repeated: Floats
    activity: float

    def judge(self, fits: Fits) -> tuple[Floats, Mask, Ints]:
        """For each fit: its log odds, its (h, n) members, and how many times and bearings they have to spare."""
        heard = self.heard
        members = fits.weights.share > 0.5
        spare = members @ (1 + (heard.bearing_weight > 0)) - heard.dimensions - 1
        checked, unanimous = spare > 0, members.sum(1) == len(heard.firsts) + len(self.silent)
        rate = _SOUND_RATE + checked * self.activity + _repeat_rate(heard, fits.states, self.repeated)
        score = evidence(heard, fits) + self.log_mass + _earshot(heard, fits, self.odds, self.silent)
        score += np.log(rate / heard.options.speed_of_sound) - ~checked * np.where(unanimous, *_UNCHECKED)
        return score, members, spare


def _gather(anchor: Pulse, ears: Ears) -> tuple[list[Pulse], Floats, Floats]:
    """The free pulses that could be of the anchor's sound, their nodes' lags, and the places of nodes with none."""
    pulses, lags, silent = [], [], []
    time, own = anchor.arrival.time, ears[anchor.arrival.node]
    for ear, lag in ears.around(anchor.arrival).lags.items():
        near = [anchor] if ear is own else ear.free_near(time, lag)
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
        sound.position
        for sound in recent
        if sound.located and anchor.node in sound.members and abs(sound.delay(anchor, heard.options)) < _REPEAT_SECONDS
    ]
    return np.asarray(np.array(places[-4:]).reshape(-1, 3) - heard.origin)


def _activity(anchor: Arrival, heard: Heard, recent: Sequence[Sound]) -> float:
    """Places a second from which this node has lately heard sounds, beyond the first."""
    cell, (east, north, _) = heard.aperture / 10, heard.origin.tolist()
    places = {
        (round((sound.position[0] - east) / cell), round((sound.position[1] - north) / cell))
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
    share, distance = heard.by_node(fits.weights.share), fits.distance[:, heard.firsts]
    earshot = _EARSHOT * (np.vecdot(share, distance) + 1e-6) / (share.sum(1) + 1e-6)
    hearing, hearing_if_silent = (
        HEARING / (1 + np.square(np.square(metres / earshot[:, None])))
        for metres in (distance, cdist(fits.states[:, :3], silent))
    )
    latest = LATEST_DETOUR * heard.options.speed_of_sound
    late = heard.by_node(((fits.residuals > 0) & (fits.residuals < latest)) * (odds / latest))
    missed = 1 - hearing + hearing * _BLOCKED * late
    reported = (1 - share) * missed + share * hearing * ((1 - HEARING) / HEARING)
    return np.asarray(np.log(reported).sum(1) + np.log(1 - hearing_if_silent).sum(1))


def _is_hopeless(score: float, members: Sequence[Pulse], ears: Ears) -> bool:
    """Whether the best start is not worth refining, as in most searches, which begin at an echo or a stray."""
    needed = -_HOPELESS - score
    # A burst's credit is at most what having no strays at all would give.
    most = sum(math.log(pulse.clutter / pulse.echoes) if pulse.echoes else math.inf for pulse in members)
    return needed > 0 and (most <= needed or _burst_credit(members, ears) <= needed)


def _burst_credit(members: Sequence[Pulse], ears: Ears) -> float:
    """What the log odds gain once the other rounds of a burst are no longer counted as strays.

    Rounds take the same paths, so every node hears the same intervals between them, however crooked the paths are.
    """
    columns = [ears[pulse.arrival.node].columns() for pulse in members]
    heard_at, level, clutter, echoes = np.array([(p.arrival.time, p.level, p.clutter, p.echoes) for p in members]).T
    # One row for each member's node, filled up with pulses that are not free.
    counts = np.array([column.shape[1] for column in columns])
    held = np.arange(counts.max()) < counts[:, None]
    times, levels, free = table = np.zeros((3, *held.shape))
    table[:, held] = np.concatenate(columns, 1)
    age = (heard_at[:, None] - times) * held
    pooled = np.sort(age[held])
    agreeing = pooled.searchsorted(age + SAME_RHYTHM) - pooled.searchsorted(age - SAME_RHYTHM)
    reached = np.sort(heard_at).searchsorted(ears.latest + SAME_RHYTHM + age, "right")
    rounds = (agreeing >= _IN_RHYTHM * reached) & (agreeing >= np.minimum(reached, 3)) & (reached > 1)
    strays = stray_rate(age, levels - level[:, None], free * ~rounds, level)
    return float(np.log(clutter / (strays + echoes)).sum())
