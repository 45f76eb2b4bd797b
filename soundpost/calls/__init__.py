"""Calls with no sharp onset, such as those of birds and frogs, located by cross-correlation of the recordings."""

from soundpost.calls.locate import locate_calls

__all__ = ["locate_calls"]
