"""Which of a target's measurements to believe, and how far: an iterated Kalman fit that judges each by the others."""

from dataclasses import dataclass

import numpy as np

from soundpost_common.arrays import Floats, Mask
from soundpost_fusion.tracking.auto.belief import Belief
from soundpost_fusion.tracking.auto.rows import Observation, Rows
from soundpost_fusion.tracking.auto.scan import error_density

_ITERATIONS = 4
_HEDGE = 2.0  # above 1, since the doubt about a row also widens the result
_SETTLED = 0.03  # of the range to the nearer nodes: a shorter step needs no new linearisation


@dataclass(frozen=True)
class Fit:
    """r `rows`, linearised `about` a state, and what was made of them.

    Attributes:
        kept: (r,) whether each is believed, and `widening` the factor on its variance.
        errors: (r,) against what the prior and all the others predict, and `spreads` the variance of that prediction.
        residuals: (r,) measured minus fitted.
    """

    rows: Rows
    about: Floats
    kept: Mask
    widening: Floats
    errors: Floats
    spreads: Floats
    residuals: Floats


def fit_rows(belief: Belief, observation: Observation, *, hedge: bool, young: bool) -> Fit:
    """Fit the belief's gate to the measurements, leaving the belief as it is.

    With `hedge`, a row counts only as far as it is not wild. A `young` target is so vague that it gets every iteration.
    """
    prior, cov = belief.gate()
    state, settled = prior, cov
    for _ in range(_ITERATIONS):
        about, rows = state, observation.linearise(state, settled)
        variances = rows.variances + rows.wander * (belief.chances @ belief.pitch_noise)
        kept, widening, errors, spreads = _screen(rows, prior - about, cov, variances)
        if hedge:
            widening = np.maximum(widening, _hedged(rows, errors, spreads, variances))
        jacobian = rows.jacobian[kept]
        cross = cov @ jacobian.T
        gain = cross @ np.linalg.inv(jacobian @ cross + np.diag((variances * widening)[kept]))
        state = prior + gain @ (rows.residuals[kept] - jacobian @ (prior - about))
        settled = cov - gain @ cross.T
        nearer = rows.travel[len(rows.travel) // 5] * observation.speed_of_sound
        if np.hypot(*(state - about)[:2]) < _SETTLED * nearer and not young:
            break
    return Fit(rows, about, kept, widening, errors, spreads, rows.residuals - rows.jacobian @ (state - about))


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
