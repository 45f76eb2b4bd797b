"""What the stages that find still sources agree on: when a source or an offset is known well enough to report."""

import numpy as np

from soundpost_common.arrays import Floats
from soundpost_common.errors import NoEstimate
from soundpost_common.records import Bias
from soundpost_fusion.estimators.bearings.sightings import BIAS_SIGMA

SHARP = 0.25
"""The most error, as a share of its range, with which a source is reported."""

_REVEALED = BIAS_SIGMA / 4  # with a larger sigma, an offset owes too much to the prior


def bias_record(node: str, angles: Floats, sigmas: Floats) -> Bias:
    """A record from the offset of bearing, and in 3-D of elevation, in radians; if the geometry revealed it."""
    if sigmas[0] > _REVEALED:
        raise NoEstimate(
            "unobservable",
            f"the geometry cannot reveal the offset of node '{node}': it must move round a source, "
            "or hear several that other nodes hear too",
        )
    degrees, errors = np.degrees(angles).tolist(), np.degrees(sigmas).tolist()
    tilt = len(sigmas) > 1 and sigmas[1] <= _REVEALED
    return Bias(
        node=node,
        bearing=degrees[0],
        bearing_sigma=errors[0],
        elevation=degrees[1] if tilt else None,
        elevation_sigma=errors[1] if tilt else None,
    )
