"""Finds the passes in a stream of Doppler readings."""

from soundpost_fusion.tracking.passes.stage import PassStage

__all__ = ["PassStage"]
