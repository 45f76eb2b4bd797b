"""What times of arrival can tell of a position, for its Cramér-Rao bound."""

import numpy as np

from soundpost_common.arrays import Floats
from soundpost_fusion.estimators.arrivals.heard import range_jacobian


def information(offsets: Floats, sigma: float) -> Floats:
    """The Fisher information J' J / sigma^2 of single arrivals. That of several nodes is the sum of theirs.

    Args:
        offsets: (..., 3) from the node to the source; none may be zero.
        sigma: of the arrival, in metres of travel.

    Returns:
        (..., 4, 4) about east, north, up and the time of emission, which is also in metres of travel.
    """
    rows = range_jacobian(offsets, np.linalg.norm(offsets, axis=-1)) / sigma
    return rows[..., :, None] * rows[..., None, :]


def without_emission(fisher: Floats) -> Floats:
    """What is left for the position when the last unknown, the time, must be found too: F_pp - F_pt F_tp / F_tt."""
    shared = fisher[..., :-1, -1] / np.sqrt(np.maximum(fisher[..., -1:, -1], np.finfo(float).tiny))
    return np.asarray(fisher[..., :-1, :-1] - shared[..., :, None] * shared[..., None, :])
