"""The Doppler detector: an engine's fundamental frequency, twice a second."""

from soundpost_node.detectors.doppler.detector import DopplerDetector

__all__ = ["DopplerDetector"]
