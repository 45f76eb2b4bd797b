"""Onsets of bangs: when they arrived, how loud they were and, at an array, from where."""

from soundpost_node.detectors.transient.detector import TransientDetector

__all__ = ["TransientDetector"]
