"""The life of tracks: which tentative ones are confirmed, which end, and which id each gets."""

from collections.abc import Iterator

import numpy as np

from soundpost_fusion.tracking.auto.target import Target

_LEAD = 0.45  # nodes' worth of support by which a target must beat one that wants the same bearings
_CHALLENGE = 5  # steps that a challenger must last, by which time a steady local source among its bearings is known
_CONVINCING = 12.0  # a score that bearings which point anywhere reach once in 160,000 births, at most
_SAME_SOURCE = 12.0  # squared sigmas
_TWIN_REACH = 70.0  # metres for each second of travel time, a fifth of the range: targets farther apart are not twins
_TENTATIVE_STEPS = 2.5  # without a fix, after which a tentative target is dropped
_COAST = 8.0  # seconds without a fix after which a track ends
_RECALL = 20.0  # seconds after its last fix in which a source that turns up again gets its old id

# A node that fits a target well is one vote for it, and one that fits poorly is less.
_TWO_NODES = 1.4  # the fewest votes that place a target
_THREE_NODES, _THREE_CLOSELY = 2.3, 2.6
_FOUR_NODES = 3.5  # so many seldom line up by chance, whatever the others say
_MANY_NODES = 8.0
_MAJORITY = 0.25  # votes by which fewer nodes than four must outnumber the objections
_CONVINCING_OPPOSED = 1.5 * _CONVINCING


class Roster:
    """Holds the targets. `ended` collects those whose remaining history is still to be reported."""

    def __init__(self, numbers: Iterator[int], period: float) -> None:
        self._numbers, self._period = numbers, period
        self.confirmed: list[Target] = []
        self.tentative: list[Target] = []
        self.ended: list[Target] = []
        self._lost: list[Target] = []
        self.contested = False

    def expire(self, now: float) -> None:
        """Drop what nodes have not placed for too long."""
        coast = max(_COAST, 4 * self._period)
        self.tentative = [t for t in self.tentative if now - t.fixed <= _TENTATIVE_STEPS * max(self._period, 0.6)]
        self.tentative = [t for t in self.tentative if t.score > -_CONVINCING / 2]
        for target in [t for t in self.confirmed if now - t.fixed > coast]:
            self._end(target)
            self._lost.append(target)
        self._lost = [t for t in self._lost if now - t.fixed <= max(_RECALL, 2 * coast)]

    def review(self) -> None:
        """Confirm the tentative targets that have earned it, and drop doubles."""
        self.contested = False
        self._drop_twins()
        self._meet_rivals()
        for target in sorted(self.tentative, key=lambda t: -t.votes):
            if target not in self.tentative or not _ready(target):
                continue
            rivals = [t for t in self.confirmed + self.tentative if t in target.rivals]
            serious = filter(_serious, rivals)
            if any(t.votes > target.votes - _LEAD or (t.number and target.steps < _CHALLENGE) for t in serious):
                self.contested = True
            else:
                self._confirm(target, rivals)

    def _meet_rivals(self) -> None:
        """Note who else wants each tentative target's bearings. It is a copy if one in its place has them all."""
        for target in sorted(self.tentative, key=lambda t: (t.votes, len(t.support))):
            sharing = [t for t in self.confirmed + self.tentative if t is not target and _overlap(t.held, target.held)]
            target.rivals = {t for t in target.rivals if t in self.confirmed or t in self.tentative}.union(sharing)
            if any(t.held >= target.held and t.votes >= target.votes and _same(t, target) for t in sharing):
                self.tentative.remove(target)

    def _drop_twins(self) -> None:
        """Two targets that move as one, and that no node hears apart, have shared out one source's bearings.

        Unlike a copy, a twin has no node in common with the other, so they never meet as rivals.
        """
        targets = sorted(self.confirmed, key=lambda t: t.number or 0) + sorted(self.tentative, key=lambda t: -t.votes)
        targets = [t for t in targets if len(t.held) > 1]
        positions = np.array([t.position for t in targets]).reshape(-1, 2)
        reach = np.array([t.travel for t in targets]) * _TWIN_REACH
        near = np.triu(np.linalg.norm(positions[:, None] - positions, axis=-1) < np.maximum.outer(reach, reach), 1)
        dropped: set[Target] = set()
        for elder, younger in ((targets[i], targets[j]) for i, j in np.argwhere(near)):
            if elder in dropped or younger in dropped or _overlap(elder.slots, younger.slots):
                continue
            if _apart(elder, younger, rows=2) < 2 * _SAME_SOURCE:
                dropped.add(younger)
                if younger.number:
                    younger.history = younger.history[:-1]
                    self._end(younger)
        self.tentative = [t for t in self.tentative if t not in dropped]

    def _confirm(self, target: Target, rivals: list[Target]) -> None:
        displaced = [t for t in rivals if t.number and (t.health < 0 or 2 * len(t.held & target.held) > len(t.held))]
        for old in self._lost:
            if old.belief.time < target.belief.time:
                old.belief.predict(target.belief.time)
        adrift = [t for t in self.confirmed + self._lost if t.fixed < target.fixed and _same(t, target)]
        heir_of = min(displaced or adrift, key=lambda t: _apart(t, target), default=None)
        target.number = heir_of.number if heir_of else next(self._numbers)
        if heir_of and heir_of not in self._lost:
            target.history = target.history[-1:]  # the old track has spoken for the steps before
        for old in [t for t in self.confirmed if t in displaced or t is heir_of]:
            old.history = old.history[:-1]
            self._end(old)
        self._lost = [t for t in self._lost if t is not heir_of]
        self.tentative = [t for t in self.tentative if t is not target and t not in rivals]
        target.rivals = set()
        self.confirmed.append(target)

    def _end(self, target: Target) -> None:
        self.confirmed.remove(target)
        self.ended.append(target)


def _overlap(one: frozenset[int], other: frozenset[int]) -> bool:
    """Whether two targets share more bearings than the few that line up by chance on a large site."""
    return 5 * len(one & other) > min(len(one), len(other))


def _serious(rival: Target) -> bool:
    """Whether a rival is good enough to hold another target back."""
    return not rival.suspect and (rival.health >= 0 if rival.number else len(rival.support) > 1 and _credible(rival))


def _credible(target: Target) -> bool:
    """Unrelated bearings cross too, but then the nodes round about have other things to say."""
    return target.votes >= _TWO_NODES and (target.votes > target.objections + _MAJORITY or target.votes >= _FOUR_NODES)


def _ready(target: Target) -> bool:
    """Two nodes always agree on some place, so they must do so for longer than three.

    Objections mean that other sources may be about, and their bearings line up more often than wild ones.
    """
    unanimous = target.votes > _THREE_CLOSELY and not target.objections
    steps = 2 if unanimous or target.votes >= _MANY_NODES else 3 if target.votes > _THREE_NODES else 4
    return (
        target.score > (_CONVINCING_OPPOSED if target.objections else _CONVINCING)
        and len(target.support) >= steps
        and len(target.heard_by) > 1
        and bool(target.held)
        and not target.suspect
        and _credible(target)
    )


def _apart(one: Target, other: Target, rows: int = 1) -> float:
    """Squared sigmas between their positions, or with two rows, their positions and velocities."""
    index = [[row * t.belief.dimensions + axis for row in range(rows) for axis in (0, 1)] for t in (one, other)]
    (mean, cov), (other_mean, other_cov) = one.belief.gate(), other.belief.gate()
    offset = mean[index[0]] - other_mean[index[1]]
    offset[:2] -= one.belief.motion(mean)[1, :2] * (one.belief.time - other.belief.time)
    spread = cov[np.ix_(index[0], index[0])] + other_cov[np.ix_(index[1], index[1])]
    return float(offset @ np.linalg.solve(spread, offset))


def _same(one: Target, other: Target) -> bool:
    return _apart(one, other) < _SAME_SOURCE
