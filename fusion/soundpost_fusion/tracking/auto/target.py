"""One source under track: its filter, and the record of how well the nodes have borne it out."""

from collections import deque
from dataclasses import dataclass, field

import numpy as np

from soundpost_common.arrays import Floats, Ints, Mask
from soundpost_fusion.tracking.auto.belief import Belief
from soundpost_fusion.tracking.auto.rows import Observation, Warps
from soundpost_fusion.tracking.auto.scan import Scan
from soundpost_fusion.tracking.auto.screening import Fit, fit_rows
from soundpost_fusion.tracking.auto.smoothing import Moment

MOST_BEARINGS = 24  # the nearest ones; farther nodes add cost and next to no information
STRAINED = 2.5  # mean squared residual, in sigmas, above which a target fits badly
_SUSPECT_AFTER = 2  # steps; one poor bearing strains a true target too
_PITCH_LOST = 3  # steps with every frequency rejected, after which the tone is taken to have jumped


@dataclass(frozen=True)
class Verdict:
    """What an update made of the bearings in these rows of a scan.

    Attributes:
        used: whether each was.
        residuals: measured minus fitted.
        surprises: squared error against what all else predicted, in sigmas of that.
        redundancy: the share of that variance which is the bearing's own; zero for one that was not looked at.
        votes: how far each bears the target out: less than 1 for a poor fit, or an unlikely candidate.
    """

    rows: Ints
    used: Mask
    residuals: Floats
    surprises: Floats
    redundancy: Floats
    votes: Floats

    @classmethod
    def unexamined(cls, rows: Ints, residuals: Floats) -> "Verdict":
        """Every row is taken to be as good as association found it."""
        count = len(rows)
        return cls(rows, np.ones(count, bool), residuals.copy(), np.zeros(count), np.zeros(count), np.ones(count))

    def examine(self, fit: Fit) -> None:
        """Put in what a fit made of the first rows."""
        first = slice(len(fit.rows.travel))
        kept, own = fit.kept[first], fit.rows.variances[first]
        variances = fit.spreads[first] + own
        self.used[first], self.residuals[first] = kept, fit.residuals[first]
        self.surprises[first] = fit.errors[first] ** 2 / variances
        self.redundancy[first] = kept * own / variances
        misfit = np.clip(self.surprises[first] - 2, 0, 8) / 12
        self.votes[first] = kept * np.maximum(1 - misfit - fit.rows.doubt / 3, 0.2)


@dataclass(eq=False)
class Target:
    """A track, tentative until it has a `number`.

    Attributes:
        travel: seconds that its sound takes to the nodes that hear it; its state is kept that far behind the steps.
        fixed: the end of the last step in which nodes placed it.
        heard_by: when each node last supported it.
        support: for the latest steps, how many nodes supported it and how many as near reported something else.
        held: its rows of the current scan, and `slots` are theirs.
        score: the log of how much likelier its measurements are with it than by chance, less a toll for objections.
        health: the same, capped so that it soon falls below zero when the target has lost its source.
        strain: the recent mean of its bearings' surprises, which is 1 when all is well.
        doubted: for how many steps in a row it has been strained among the bearings of other sources.
        steps: how many it has lived.
        rivals: the targets that have wanted the same bearings while it was tentative.
        history: its states that have not been reported yet.
    """

    belief: Belief
    travel: float
    fixed: float
    number: int | None = None
    heard_by: dict[str, float] = field(default_factory=dict)
    support: deque[tuple[float, int]] = field(default_factory=lambda: deque(maxlen=4))
    held: frozenset[int] = frozenset()
    slots: frozenset[int] = frozenset()
    steps: int = 0
    score: float = 0.0
    health: float = 0.0
    strain: float = 1.0
    doubted: int = 0
    rivals: set["Target"] = field(default_factory=set)
    history: list[Moment] = field(default_factory=list)
    _warps: Warps = field(default_factory=Warps)
    _pitch_misses: int = 0

    @property
    def position(self) -> Floats:
        """(east, north)."""
        return np.asarray(self.belief.chances @ self.belief.means[:, :2])

    @property
    def votes(self) -> float:
        """Its mean support over the latest steps in which any node near it spoke."""
        return sum(votes for votes, _ in self.support) / max(len(self.support), 1)

    @property
    def objections(self) -> float:
        """The mean number of nodes that should have heard it and reported only other things."""
        return sum(against for _, against in self.support) / max(len(self.support), 1)

    @property
    def suspect(self) -> bool:
        """Whether it may be a ghost, made of several sources' bearings: those cross, but do not keep crossing well."""
        return self.doubted >= _SUSPECT_AFTER

    def credit(self, evidence: float) -> None:
        """Add to its score and health."""
        self.score += evidence
        self.health += evidence

    def update(self, scan: Scan, rows: Ints, residuals: Floats, variances: Floats) -> Verdict:
        """Take in the bearings that association chose, nearest first, but for those that the others contradict."""
        count = min(len(rows), MOST_BEARINGS)
        verdict = Verdict.unexamined(rows, residuals)
        if not count:
            return verdict
        belief, near = self.belief, rows[:count]
        clutter = scan.clutter[near] + (scan.local[near] if self.number else 0)
        observation = Observation(belief, self._warps, scan, near, variances[:count], clutter)
        if observation.tones and (belief.pitch is None or self._pitch_misses >= _PITCH_LOST):
            observation.start_pitch()
        fit = fit_rows(belief, observation, hedge=bool(self.number), young=len(self.support) < 2)
        linear, kept, used = fit.rows, fit.kept, fit.kept[:count]
        verdict.examine(fit)
        if kept.any():
            noise = linear.variances * fit.widening + np.outer(belief.pitch_noise, linear.wander)
            likelihood = belief.update(fit.about, linear.residuals[kept], linear.jacobian[kept], noise[:, kept])
            self.credit(likelihood + kept.sum() * np.log(2 * np.pi) - linear.doubt[used].sum())
        if observation.tones:
            self._pitch_misses = 0 if kept[-observation.tones :].any() else self._pitch_misses + 1
        if used.any():
            self.travel = float(linear.travel[used].mean())
            self.strain += (float(verdict.surprises[:count][used].mean()) - self.strain) / 2
        return verdict
