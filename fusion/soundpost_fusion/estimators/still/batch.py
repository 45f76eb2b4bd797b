"""The bearings that are kept one by one, as arrays for the fit."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from soundpost_common.arrays import Floats, Ints, Mask
from soundpost_common.records import Bearing
from soundpost_fusion.estimators.bearings.sightings import Sightings
from soundpost_fusion.estimators.still.views import LASTING
from soundpost_fusion.options import Options

_STEADY = 0.02  # of the range: a node that moves less than this gives a source no parallax
_SECTORS = 12  # the most into which a node's clutter is divided; each stays at least 20 sigmas wide


@dataclass(frozen=True)
class Batch:
    """n bearings in order of time, with what the fit needs to know of them.

    Attributes:
        node: (n,) indices into the arrays of a scene.
        centres: (nodes, dimensions) where each node was on average, and `spreads` (nodes,) how far it moved.
        lasting: (n,) the sigma of the error that does not average out.
        slot: (n,) which snapshot.
        sector: (n,) which of the `sectors` parts of the circle.
        level: (n,) the density of elevations at its node, in general; 1 without an elevation.
    """

    sightings: Sightings
    options: Options
    node: Ints
    centres: Floats
    spreads: Floats
    lasting: Floats
    slot: Ints
    sector: Ints
    sectors: int
    level: Floats

    @classmethod
    def of(cls, bearings: Sequence[Bearing], nodes: dict[str, int], origin: Floats, options: Options) -> "Batch":
        """From records and the index of each node."""
        sightings = Sightings.of(bearings, options.speed_of_sound, len(origin), origin=origin)
        node = np.array([nodes[b.node] for b in bearings])
        tilted = np.isfinite(sightings.elevation_sigmas) & (len(origin) == 3)

        def mean(values: Floats, counted: Mask) -> Floats:
            counts = np.maximum(np.bincount(node, counted, len(nodes)), 1)
            return np.asarray(np.bincount(node, values * counted, len(nodes)) / counts)

        everyone = np.ones(len(node), bool)
        centres = np.stack([mean(axis, everyone) for axis in sightings.places.T], 1)
        spreads = np.sqrt(mean(((sightings.places - centres[node]) ** 2).sum(1), everyone))
        rise = sightings.elevations - mean(sightings.elevations, tilted)[node]
        width = np.sqrt(mean(rise**2, tilted)[node] + np.where(tilted, sightings.elevation_sigmas, 1) ** 2)
        level = np.where(tilted, (1 + (rise / width) ** 2 / 4) ** -2.5 * 0.375 / width, 1)  # Student's t, 4 degrees
        sectors = int(np.clip(2 * np.pi / (20 * np.median(sightings.sigmas)), 1, _SECTORS))
        sector = np.floor(sightings.angles * sectors / (2 * np.pi)).astype(int) % sectors
        lasting = np.hypot(np.radians([b.systematic or 0.0 for b in bearings]), LASTING)
        slot = np.floor(sightings.heard / options.snapshot).astype(int)
        return cls(sightings, options, node, centres, spreads, lasting, slot, sector, sectors, level)

    @property
    def stated(self) -> Mask:
        """(nodes,) whether a node mostly gives sigmas."""
        return np.bincount(self.node, self.sightings.stated - 0.5, len(self.centres)) > 0

    def by_node(self, values: Floats) -> Floats:
        """Sum (k, n) values into (k, nodes)."""
        count, nodes = len(values), len(self.centres)
        cells = np.arange(count)[:, None] * nodes + self.node
        return np.asarray(np.bincount(cells.ravel(), values.ravel(), count * nodes), float).reshape(count, nodes)

    def ranges(self, positions: Floats) -> Floats:
        """(k, nodes) metres."""
        return np.asarray(np.linalg.norm(positions[:, None] - self.centres, axis=-1))

    def steady(self, positions: Floats) -> Mask:
        """(k, nodes) whether the node always sees that position from the same side."""
        return self.spreads <= _STEADY * self.ranges(positions)
