"""Bearings from a microphone array of any shape."""

from soundpost_node.detectors.bearing.detector import BearingDetector

__all__ = ["BearingDetector"]
