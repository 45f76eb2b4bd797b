"""Positions and times of emission from times of arrival."""

from soundpost_fusion.estimators.arrivals.solve import locate_event

__all__ = ["locate_event"]
