"""One node's heading error, from its bearings to a source whose path is known."""

import numpy as np

from soundpost_common.arrays import Floats
from soundpost_common.geometry import bearing_of, wrap
from soundpost_fusion.estimators.bearings.cauchy import cauchy_loss, robust_scale
from soundpost_fusion.estimators.bearings.sightings import Sightings

_GPS_ERROR = 2.5  # metres along each axis, for a phone or a hand-held receiver
_GPS_MEMORY = 60.0  # seconds for which that error stays much the same
_LONGEST_GAP = 15.0  # seconds between fixes across which the path is still known
_FEWEST = 8
_BIN = np.radians(5.0)


def heading_from_path(sightings: Sightings, times: Floats, path: Floats) -> tuple[float, float] | None:
    """The offset (measured minus true) and its sigma, or None where the bearings do not follow the path.

    The path is (n, 2) at rising `times`, about the sightings' origin and epoch. The sigma includes the GPS's error.
    """
    emitted = sightings.heard
    for _ in range(4):
        offsets = np.stack([np.interp(emitted, times, axis) for axis in path.T], -1) - sightings.places
        distances = np.maximum(np.linalg.norm(offsets, axis=1), 1.0)
        emitted = sightings.heard - distances / sightings.speed_of_sound
    gaps = np.diff(times, prepend=-np.inf, append=np.inf)[np.searchsorted(times, emitted)]
    known = gaps <= _LONGEST_GAP
    if known.sum() < _FEWEST:
        return None
    seen, true, distances = sightings.select(known), bearing_of(offsets[known]), distances[known]
    differences = wrap(seen.candidates - true[:, None])[np.isfinite(seen.surprise)]
    counts, edges = np.histogram(differences, round(2 * np.pi / _BIN), (-np.pi, np.pi))
    offset = float(edges[(counts + np.roll(counts, 1)).argmax()])
    expected = np.hypot(seen.sigmas, _GPS_ERROR / distances)
    for _ in range(20):
        errors = seen.residuals(true + offset)
        close = np.abs(errors) < np.maximum(2 * _BIN, 3 * expected)
        if close.sum() < max(_FEWEST, len(seen) / 3):
            return None
        scale = max(robust_scale((errors / expected)[close]), 1.0)
        weights = cauchy_loss((errors / (scale * expected)) ** 2)[1] * close / expected**2
        weights /= weights.sum()
        offset += float(weights @ errors)
    stretches = np.unique(seen.heard // _GPS_MEMORY, return_inverse=True)[1]
    shifts = [np.bincount(stretches, weights * part(true) / distances) for part in (np.sin, np.cos)]
    variance = ((weights * errors) ** 2).sum() + _GPS_ERROR**2 * np.square(shifts).sum()
    return float(wrap(offset)), float(np.sqrt(variance))
