"""One source under track: its filter, and the record of how well the nodes have borne it out."""

from collections import deque
from dataclasses import dataclass, field

import numpy as np

from soundpost_common.arrays import Floats, Ints, Mask
from soundpost_fusion.tracking.auto.belief import Belief
from soundpost_fusion.tracking.auto.rows import Observation, Rows, Warps
from soundpost_fusion.tracking.auto.scan import Scan, error_density
from soundpost_fusion.tracking.auto.smoothing import Moment

MOST_BEARINGS = 24  # the nearest ones; farther nodes add cost and next to no information
_ITERATIONS = 4
_HEDGE = 2.0  # above 1, since the doubt about a row also widens the result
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

    def credit(self, evidence: float) -> None:
        """Add to its score and health."""
        self.score += evidence
        self.health += evidence

    def update(self, scan: Scan, rows: Ints, residuals: Floats, variances: Floats) -> Verdict:
        """Take in the bearings that association chose, nearest first, but for those that the others contradict."""
        count = min(len(rows), MOST_BEARINGS)
        verdict = Verdict(
            rows,
            np.ones(len(rows), bool),
            residuals.copy(),
            np.zeros(len(rows)),
            np.zeros(len(rows)),
            np.ones(len(rows)),
        )
        if not count:
            return verdict
        belief, near, speed = self.belief, rows[:count], scan.sightings.speed_of_sound
        clutter = scan.clutter[near] + (scan.local[near] if self.number else 0)
        observation = Observation(belief, self._warps, scan, near, variances[:count], clutter)
        if observation.tones and (belief.pitch is None or self._pitch_misses >= _PITCH_LOST):
            observation.start_pitch()
        prior, cov = belief.gate()
        state, settled = prior, cov
        for _ in range(_ITERATIONS):
            about, linear = state, observation.linearise(state, settled)
            wander = linear.wander * (belief.chances @ belief.pitch_noise)
            kept, widening, errors, spreads = _screen(linear, prior - about, cov, linear.variances + wander)
            if self.number:
                widening = np.maximum(widening, _hedged(linear, errors, spreads, linear.variances + wander))
            jacobian = linear.jacobian[kept]
            cross = cov @ jacobian.T
            gain = cross @ np.linalg.inv(jacobian @ cross + np.diag(((linear.variances + wander) * widening)[kept]))
            state = prior + gain @ (linear.residuals[kept] - jacobian @ (prior - about))
            settled = cov - gain @ cross.T
            moved = np.hypot(*(state - about)[:2]) / (linear.travel[count // 5] * speed)
            if moved < 0.03 and len(self.support) > 1:
                break
        if kept.any():
            noise = linear.variances * widening + np.outer(belief.pitch_noise, linear.wander)
            likelihood = belief.update(about, linear.residuals[kept], jacobian, noise[:, kept])
            self.credit(likelihood + kept.sum() * np.log(2 * np.pi) - linear.doubt[kept[:count]].sum())
        if observation.tones:
            self._pitch_misses = 0 if kept[-observation.tones :].any() else self._pitch_misses + 1
        if kept[:count].any():
            self.travel = float(linear.travel[kept[:count]].mean())
        verdict.used[:count] = kept[:count]
        verdict.residuals[:count] = (linear.residuals - linear.jacobian @ (state - about))[:count]
        verdict.surprises[:count] = (errors**2 / (spreads + linear.variances))[:count]
        verdict.redundancy[:count] = (kept * linear.variances / (spreads + linear.variances))[:count]
        verdict.votes[:count] = kept[:count] * np.maximum(
            1 - np.clip(verdict.surprises[:count] - 2, 0, 8) / 12 - linear.doubt / 3, 0.2
        )
        if kept[:count].any():
            self.strain += (float(verdict.surprises[:count][kept[:count]].mean()) - self.strain) / 2
        return verdict


def _screen(rows: Rows, offset: Floats, cov: Floats, variances: Floats) -> tuple[Mask, Floats, Floats, Floats]:
    """Judge each row by what the prior and all the others predict of it, dropping the worst until the rest agree.

    Gives which are kept, how much to widen each one's variance, and its error and the variance of that prediction.
    With S the innovations' covariance, leaving row i out gives the error (S^-1 y)_i / (S^-1)_ii.
    """
    innovations = rows.residuals - rows.jacobian @ offset
    predicted = rows.jacobian @ cov @ rows.jacobian.T
    kept = np.ones(len(innovations), bool)
    errors, spreads, widening = innovations.copy(), np.diag(predicted).copy(), np.ones(len(kept))
    while kept.any():
        own = (variances * widening)[kept]
        inverse = np.linalg.inv(predicted[kept][:, kept] + np.diag(own))
        errors[kept] = inverse @ innovations[kept] / np.diag(inverse)
        spreads[kept] = np.maximum(1 / np.diag(inverse) - own, 0)
        density, wanted = error_density(errors, variances, spreads)
        doubtful = kept & ((density < rows.clutter) | (wanted > 2 * widening))
        if not doubtful.any():
            return kept, np.maximum(widening, wanted), errors, spreads
        # One wild row makes the good ones look bad too, so only the worst is dealt with before looking again.
        worst = np.where(doubtful, errors**2 / (spreads + variances) / 2 + np.log(rows.clutter), -np.inf).argmax()
        kept[worst], widening[worst] = density[worst] >= rows.clutter[worst], wanted[worst]
    return kept, widening, errors, spreads


def _hedged(rows: Rows, errors: Floats, spreads: Floats, variances: Floats) -> Floats:
    """How much to widen each variance, so that a row which may be wild counts only as far as it is not."""
    density = error_density(errors, variances, spreads)[0]
    return 1 + (1 + spreads / variances) * np.minimum(_HEDGE * rows.clutter / density, 1e6)
