"""Stone Soup's models and measurements for Soundpost's bearings. Its state is (east, v_east, north, v_north)."""

from collections.abc import Sequence
from datetime import UTC, datetime

import numpy as np
from stonesoup.base import Property
from stonesoup.models.measurement.nonlinear import Cartesian2DToBearing, NonLinearGaussianMeasurement
from stonesoup.models.transition.linear import CombinedLinearGaussianTransitionModel, ConstantVelocity
from stonesoup.types.angle import Bearing as Angle
from stonesoup.types.array import StateVector, StateVectors
from stonesoup.types.detection import Detection

from soundpost_common.records import Bearing

ORDER = [0, 2, 1, 3]
"""Turns a flattened motion into Stone Soup's state, and back."""


class JointBearings(NonLinearGaussianMeasurement):
    """Several nodes' bearings as one measurement, which Stone Soup's own combined model refuses."""

    models: list = Property()

    @property
    def ndim_meas(self) -> int:
        return len(self.models)

    def function(self, state: object, **kwargs: object) -> StateVectors:
        return np.vstack([model.function(state) for model in self.models]).view(StateVectors)


def moment(seconds: float) -> datetime:
    return datetime.fromtimestamp(seconds, UTC)


def steady_velocity(noise: float) -> CombinedLinearGaussianTransitionModel:
    return CombinedLinearGaussianTransitionModel([ConstantVelocity(noise), ConstantVelocity(noise)])


def detection(bearing: Bearing) -> Detection:
    """One bearing. Stone Soup measures angles anticlockwise from east."""
    model = Cartesian2DToBearing(
        ndim_state=4,
        mapping=(0, 2),
        noise_covar=np.array([[np.radians(bearing.sigma) ** 2]]),
        translation_offset=StateVector([bearing.east, bearing.north]),
    )
    angle = Angle(np.radians(90 - bearing.bearing))
    return Detection(StateVector([angle]), timestamp=moment(bearing.time), measurement_model=model)


def joint_detection(bearings: Sequence[Bearing]) -> Detection:
    """Bearings of the same time, for one update."""
    each = [detection(bearing) for bearing in bearings]
    noise = np.diag(np.radians([bearing.sigma for bearing in bearings]) ** 2)
    model = JointBearings(ndim_state=4, mapping=(0, 2), noise_covar=noise, models=[d.measurement_model for d in each])
    angles = StateVector([d.state_vector[0] for d in each])
    return Detection(angles, timestamp=each[0].timestamp, measurement_model=model)
