"""The seam between the node and its detectors."""

from collections.abc import Collection, Sequence
from typing import Protocol

from soundpost_common.records import Measurement
from soundpost_common.site import Node, Site
from soundpost_node.audio.block import Block

WARM_UP = 30.0
"""Seconds after which a detector has forgotten where it was started, so that a replay can be split by time."""


class Detector(Protocol):
    """Turns one run of unbroken audio into measurements. After a gap the pipeline makes a new one.

    The result does not depend on where the edges of blocks fall. Measurements carry the node's place in the site
    file; the pipeline moves and turns those of a moving node.
    """

    def __init__(self, site: Site, node: Node, rate: float) -> None: ...

    def push(self, block: Block, faulty: Collection[int] = ()) -> Sequence[Measurement]:
        """Take the next block. `faulty` are the columns of its samples that are now dead, clipped or noisy."""

    def flush(self) -> Sequence[Measurement]:
        """The audio has ended: give what was held back."""

    @property
    def progress(self) -> float:
        """No measurement earlier than this time will follow."""
