"""How much the engine's own pitch drifts, decided by the readings.

All nodes hear the same drift, each after its own travel time, whereas the Doppler shift differs from node to node.
The drift is a Gaussian process with a Matérn 3/2 covariance, expanded in cosines. Its size and time scale maximise
the restricted likelihood: that of the readings with the path, the mean pitch and the drift all integrated out.
"""

from dataclasses import replace

import numpy as np

from soundpost_common.arrays import Floats
from soundpost_fusion.estimators.doppler.fit import Pitch, Problem, project

_TIME_SCALES = (1.5, 5.0, 15.0)  # seconds
_SIZES = np.geomspace(1e-4, 0.2, 34)  # standard deviations of the drift, relative to the pitch
_SHORTEST_PERIOD = 2.0  # seconds; quicker changes count as noise
_MOST_COSINES = 48
_MARGIN = 0.25  # of the span at each end, since cosines are flat at the ends of their interval
_EVIDENCE = 7.0  # twice the log likelihood ratio needed to give up a steady pitch; noise gives it once in 100 or less


def likeliest_pitch(problem: Problem, state: Floats, scale: float) -> Pitch:
    """The model of the pitch that best explains the readings near this state. `scale` is that of the noise."""
    steady = project(replace(problem, pitch=Pitch()), state[None])
    emitted, level = steady.emitted, float(steady.pitch[0, 0])
    span = float(np.ptp(emitted)) + 1e-3
    length = span * (1 + 2 * _MARGIN)
    count = max(1, min(round(2 * length / _SHORTEST_PERIOD), _MOST_COSINES, len(problem.times) // 2))
    cosines = Pitch(float(emitted.min()) - _MARGIN * span, np.pi / length * np.arange(1, count + 1), np.ones(count))
    design = cosines.basis(emitted)[0] * problem.weights * (problem.frequencies - steady.residuals[0]) / level

    fixed = np.linalg.qr(np.vstack([steady.jacobian[0], design[0]]).T)[0]
    rows = np.vstack([design[1:], problem.weights * steady.residuals[0]])
    rows -= rows @ fixed @ fixed.T
    products = rows @ rows.T
    total, freedom = products[-1, -1] + 1e-12, np.count_nonzero(problem.weights) - fixed.shape[1]

    best, most = Pitch(), _EVIDENCE
    for time_scale in _TIME_SCALES:
        spreads = np.sqrt(8 * time_scale / (np.sqrt(3) * length)) / (1 + (cosines.rates * time_scale) ** 2 / 3)
        strengths, modes = np.linalg.eigh(products[:-1, :-1] * np.outer(spreads, spreads))
        variances = (_SIZES * level / scale)[:, None] ** 2
        gains = 1 + variances * np.maximum(strengths, 0)
        left = total - (variances * ((spreads * products[-1, :-1]) @ modes) ** 2 / gains).sum(1)
        evidence = -freedom * np.log(np.maximum(left / total, 1e-9)) - np.log(gains).sum(1)
        if evidence.max() > most:
            most = float(evidence.max())
            best = replace(cosines, spreads=spreads * _SIZES[evidence.argmax()] * level / scale)
    return best
