"""The 95% ellipse of a position on the ground."""

import math

import numpy as np
from numpy.typing import ArrayLike

CHI_SQUARE_95 = -2 * math.log(0.05)
"""Its squared Mahalanobis radius."""


def radius_95(cov: ArrayLike) -> float:
    """Its long half axis, from a covariance in two or three dimensions."""
    (east, shared), (_, north) = np.asarray(cov)[:2, :2].tolist()
    return math.sqrt(CHI_SQUARE_95 * max((east + north) / 2 + math.hypot((east - north) / 2, shared), 0))
