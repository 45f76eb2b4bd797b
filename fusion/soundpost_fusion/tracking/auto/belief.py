"""What is believed of one source: an interacting-multiple-model filter (Blom and Bar-Shalom)."""

import numpy as np

from soundpost_common.arrays import Floats
from soundpost_fusion.tracking.auto.models import PITCH_NOISE, PITCH_SWITCHING, MotionModels, kronecker

_PITCH_SIGMA = 0.1  # of the log of a tone's first pitch, whose Doppler shift is not yet known
_PITCH_SPELL = 10.0  # seconds of wander that its first rate of change is worth
_OPEN_MIND = 0.1  # weight that every model gets in a gate, so that the start of a swerve is not taken for outliers


def moments(weights: Floats, means: Floats, covs: Floats) -> tuple[Floats, Floats]:
    """The mean and covariance of a mixture, or of several, for weights (..., models)."""
    mean = weights @ means
    apart = means - mean[..., None, :]
    spread = (apart * weights[..., None]).swapaxes(-1, -2) @ apart
    return mean, (weights @ covs.reshape(len(covs), -1)).reshape(spread.shape) + spread


class Belief:
    """One Gaussian for each model, with the models' probabilities.

    The state begins with position, velocity and acceleration. Constants that the measurements depend on are appended
    as they turn up; so is a tone's log pitch with its rate, and each motion model then splits by how that wanders.

    Attributes:
        pitch: where in the state the log pitch is.
        last_move: the transition matrix and process noise of the latest prediction, for each model's motion.
    """

    def __init__(self, time: float, motion: Floats, cov: Floats, models: MotionModels) -> None:
        self.time, self._models, self.dimensions = time, models, motion.shape[1]
        self.chances = models.initial.copy()
        self.means = np.tile(motion.ravel(), (len(self.chances), 1))
        self.covs = np.tile(cov, (len(self.chances), 1, 1))
        self.pitch: int | None = None
        self.last_move = models.step(0.0, self.dimensions)

    @property
    def pitch_noise(self) -> Floats:
        """(models,) how fast the pitch wanders in each."""
        return PITCH_NOISE.take(np.arange(len(self.chances)), mode="wrap")

    def estimate(self) -> tuple[Floats, Floats]:
        """The mean and covariance of the state."""
        return moments(self.chances, self.means, self.covs)

    def gate(self) -> tuple[Floats, Floats]:
        """The mean, with a generous covariance for judging measurements by."""
        weights = self.chances + _OPEN_MIND * np.repeat(
            self._models.initial, len(self.chances) // len(self._models.initial)
        )
        return self.chances @ self.means, moments(weights / weights.sum(), self.means, self.covs)[1]

    def motion(self, state: Floats) -> Floats:
        """(3, dimensions) of a state."""
        return state[: 3 * self.dimensions].reshape(3, -1)

    def append(self, count: int) -> int:
        """Make room for more entries in the state, and give the place of the first."""
        self.means = np.pad(self.means, ((0, 0), (0, count)))
        self.covs = np.pad(self.covs, ((0, 0), (0, count), (0, count)))
        return int(self.means.shape[1]) - count

    def reset(self, first: int, values: Floats, variances: Floats) -> None:
        """Set some entries afresh, independent of all others. `variances` may differ between the models."""
        here = np.arange(first, first + len(values))
        self.means[:, here], self.covs[:, here], self.covs[:, :, here] = values, 0, 0
        self.covs[:, here, here] = variances

    def start_pitch(self, log_pitch: float) -> None:
        """Begin to follow a tone, or begin again after it has jumped."""
        if self.pitch is None:
            self.pitch = self.append(2)
            self.means, self.covs = np.repeat(self.means, 3, 0), np.repeat(self.covs, 3, 0)
            self.chances = np.repeat(self.chances / 3, 3)
            self.last_move = (np.repeat(self.last_move[0], 3, 0), np.repeat(self.last_move[1], 3, 0))
        variances = np.stack([np.full(len(self.chances), _PITCH_SIGMA**2), _PITCH_SPELL * self.pitch_noise], -1)
        self.reset(self.pitch, np.array([log_pitch, 0.0]), variances)

    def predict(self, time: float) -> None:
        """Mix the models, and move each on to a later time."""
        seconds, self.time = time - self.time, time
        transitions = self._models.switching.transitions(seconds)
        move, noise = self._models.step(seconds, self.dimensions)
        if self.pitch is not None:
            transitions = kronecker(transitions, PITCH_SWITCHING.transitions(seconds))
            move, noise = np.repeat(move, 3, 0), np.repeat(noise, 3, 0)
        joint = (self.chances[:, None] * transitions).T + 1e-300
        self.chances = joint.sum(1)
        means, covs = moments(joint / self.chances[:, None], self.means, self.covs)
        self.last_move, size = (move, noise), move.shape[-1]
        whole = np.tile(np.eye(means.shape[1]), (len(means), 1, 1))
        whole[:, :size, :size] = move
        if self.pitch is not None:
            whole[:, self.pitch, self.pitch + 1] = seconds
        self.means = (whole @ means[..., None])[..., 0]
        self.covs = whole @ covs @ whole.transpose(0, 2, 1)
        self.covs[:, :size, :size] += noise
        if self.pitch is not None:
            walk = np.array([[seconds**3 / 3, seconds**2 / 2], [seconds**2 / 2, seconds]])
            self.covs[:, self.pitch : self.pitch + 2, self.pitch : self.pitch + 2] += np.multiply.outer(
                self.pitch_noise, walk
            )

    def update(self, about: Floats, residuals: Floats, jacobian: Floats, variances: Floats) -> float:
        """Take in n measurements, linearised about a state, with variances (models, n).

        Gives their log likelihood. The covariance is updated in Joseph's form, which keeps it positive definite.
        """
        innovations = residuals - (self.means - about) @ jacobian.T
        cross = self.covs @ jacobian.T
        spread = jacobian @ cross + variances[:, None, :] * np.eye(len(residuals))
        inverse = np.linalg.inv(spread)
        gain = cross @ inverse
        self.means = self.means + (gain @ innovations[..., None])[..., 0]
        kept = np.eye(len(about)) - gain @ jacobian
        covs = kept @ self.covs @ kept.transpose(0, 2, 1) + (gain * variances[:, None, :]) @ gain.transpose(0, 2, 1)
        self.covs = (covs + covs.transpose(0, 2, 1)) / 2
        misfit = np.vecdot(innovations, (inverse @ innovations[..., None])[..., 0]) + np.linalg.slogdet(spread)[1]
        chances = self.chances * np.exp((misfit.min() - misfit) / 2) + 1e-200
        self.chances = chances / chances.sum()
        return float(np.log(chances.sum()) - (misfit.min() + len(residuals) * np.log(2 * np.pi)) / 2)
