"""A target's past states, and the Rauch-Tung-Striebel pass that improves them with what came later."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from soundpost_common.arrays import Floats
from soundpost_fusion.tracking.auto.belief import Belief
from soundpost_fusion.tracking.auto.models import kronecker
from soundpost_fusion.tracking.report import Nodes


@dataclass(frozen=True)
class Moment:
    """A target's motion after one step.

    Attributes:
        move: the transition from the step before, averaged over the models as this step weighed them; `noise` likewise.
        shown: whether the position is known well enough to be reported.
        hindsight: seconds before `time` for which it is reported.
    """

    time: float
    mean: Floats
    cov: Floats
    move: Floats
    noise: Floats
    nodes: Nodes
    shown: bool = True
    hindsight: float = 0.0

    @classmethod
    def of(cls, belief: Belief, nodes: Nodes) -> "Moment":
        """The belief as it stands."""
        (mean, cov), size = belief.estimate(), 3 * belief.dimensions
        move, noise = ((belief.chances @ each.reshape(len(each), -1)).reshape(size, size) for each in belief.last_move)
        return cls(belief.time, mean[:size], cov[:size, :size], move, noise, nodes)

    def reported(self) -> tuple[float, Floats, Floats]:
        """The time, the position and velocity (2, dimensions), and their covariance."""
        back, axes = self.hindsight, len(self.mean) // 3
        move = kronecker(np.array([[1, -back, back**2 / 2], [0, 1, -back], [0, 0, 1]]), np.eye(axes))[: 2 * axes]
        return self.time - back, (move @ self.mean).reshape(2, -1), move @ self.cov @ move.T


def smoothed(history: Sequence[Moment]) -> list[Moment]:
    """Each moment given all of them."""
    result = list(history[-1:])
    for moment in reversed(history[:-1]):
        later = result[-1]
        predicted = later.move @ moment.cov @ later.move.T + later.noise
        gain = np.linalg.solve(predicted, later.move @ moment.cov).T
        mean = moment.mean + gain @ (later.mean - later.move @ moment.mean)
        result.append(replace(moment, mean=mean, cov=moment.cov + gain @ (later.cov - predicted) @ gain.T))
    return result[::-1]
