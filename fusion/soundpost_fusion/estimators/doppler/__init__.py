"""Passes located from Doppler shift alone, after Lindgren, Hendeby and Gustafsson (2015)."""

from soundpost_fusion.estimators.doppler.bound import pass_bound
from soundpost_fusion.estimators.doppler.locate import locate_pass

__all__ = ["locate_pass", "pass_bound"]
