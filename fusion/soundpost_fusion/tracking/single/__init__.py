"""The papers' ways of following one source: a fit to a sliding window of bearings, or a recursive filter."""

from soundpost_fusion.tracking.single.filters import FilterStage
from soundpost_fusion.tracking.single.window import WindowStage

__all__ = ["FilterStage", "WindowStage"]
