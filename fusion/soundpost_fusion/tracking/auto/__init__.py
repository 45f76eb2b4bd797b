"""The default tracker of moving sources. docs/methods.md walks through one step of it."""

from soundpost_fusion.tracking.auto.stage import AutoStage

__all__ = ["AutoStage"]
