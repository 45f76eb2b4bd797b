"""Estimates against the truth."""

from soundpost.evaluation.scores import DEFAULT_GATE, Score, evaluate

__all__ = ["DEFAULT_GATE", "Score", "evaluate"]
