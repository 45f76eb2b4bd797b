"""How sources move and how their pitch wanders: the models between which a track's filter switches."""

from dataclasses import dataclass

import numpy as np

from soundpost_common.arrays import Floats

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(4)
_VERTICAL = 0.3  # sources climb and dive less than they turn


@dataclass(frozen=True)
class Switching:
    """A Markov chain over models: each is left after `stay` seconds on average, for one drawn by `share`."""

    share: Floats
    stay: Floats

    def transitions(self, seconds: float) -> Floats:
        """(from, to) probabilities."""
        kept = np.exp(-seconds / self.stay)
        return np.asarray(np.diag(kept) + np.outer(1 - kept, self.share))


@dataclass(frozen=True)
class MotionModels:
    """Singer models: the acceleration has a standard deviation (m/s^2) and fades over a memory (s).

    A new track has the `initial` probabilities, and in each model a velocity (m/s along each axis) of `first_speed`.
    """

    acceleration: Floats
    memory: Floats
    switching: Switching
    initial: Floats
    first_speed: Floats

    def step(self, seconds: float, dimensions: int) -> tuple[Floats, Floats]:
        """Transition matrices and process noises (models, 3 * dimensions, 3 * dimensions)."""
        times = np.append((_NODES + 1) * seconds / 2, seconds)
        memory = self.memory[:, None]
        gained = -np.expm1(-times / memory) * memory
        response = np.stack([(times - gained) * memory, gained, 1 - gained / memory], 1)  # to a unit of acceleration
        move = np.tile(np.array([[1, seconds, 0], [0, 1, 0], [0, 0, 0]], float), (len(memory), 1, 1))
        move[:, :, 2] = response[:, :, -1]
        spread = (response[:, :, :-1] * _WEIGHTS) @ response[:, :, :-1].transpose(0, 2, 1)
        noise = spread * (seconds * self.acceleration**2 / self.memory)[:, None, None]
        axes = np.array([1, 1, _VERTICAL**2][:dimensions])
        return kronecker(move, np.eye(dimensions)), kronecker(noise, np.diag(axes))


def kronecker(outer: Floats, inner: Floats) -> Floats:
    """np.kron of each of the matrices (..., a, a) with (b, b), without its overhead."""
    size = outer.shape[-1] * len(inner)
    return np.asarray(outer[..., :, None, :, None] * inner[:, None, :]).reshape(*outer.shape[:-2], size, size)


def _motion(share: list[float], stay: list[float], initial: list[float], speed: list[float]) -> MotionModels:
    """Cruising, easing about, following a road's bends, and swerving or braking hard."""
    switching = Switching(np.array(share), np.array(stay))
    return MotionModels(
        np.array([0.004, 0.4, 1.1, 3.0]), np.array([1.0, 5.0, 15.0, 5.0]), switching, np.array(initial), np.array(speed)
    )


# Few sources are fast, and a chance crossing often seems to be, so speed is allowed mainly to those that keep straight.
MOTIONS = {
    "manoeuvring": _motion(
        share=[0.1, 0.3, 0.45, 0.15], stay=[100, 30, 25, 6], initial=[0.3, 0.3, 0.3, 0.1], speed=[12, 12, 12, 50]
    ),
    "straight": _motion(
        share=[0.8, 0.07, 0.08, 0.05], stay=[5000, 5, 5, 3], initial=[0.998, 7e-4, 8e-4, 5e-4], speed=[40] * 4
    ),
}

PITCH_NOISE = np.array([1e-13, 1e-7, 5e-5])
"""Random walks of the rate of change of log pitch, in 1/s^3: a whistle, a governed engine, and a driven one."""

PITCH_SWITCHING = Switching(np.full(3, 1 / 3), np.array([20000.0, 200.0, 200.0]))
