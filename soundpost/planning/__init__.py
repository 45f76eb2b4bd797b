"""What a layout of nodes can do, before anyone goes out to set it up."""

from soundpost.planning.coverage import Coverage
from soundpost.planning.layout import Plan, plan
from soundpost.planning.patterns import Beam

__all__ = ["Beam", "Coverage", "Plan", "plan"]
