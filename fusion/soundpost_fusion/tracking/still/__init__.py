"""Sources that stay put, from the default fit of a whole scene or from the intensity filter."""

from soundpost_fusion.tracking.still.intensity import IntensityStage
from soundpost_fusion.tracking.still.stage import StillStage

__all__ = ["IntensityStage", "StillStage"]
