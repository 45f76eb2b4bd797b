"""Nodes' heading errors, estimated while tracking."""

from collections import deque

import numpy as np

from soundpost_common.arrays import Floats, Ints
from soundpost_common.records import Bias
from soundpost_fusion.estimators.bearings.headings import Crossing, solve_headings
from soundpost_fusion.estimators.bearings.sightings import BIAS_SIGMA, Sightings
from soundpost_fusion.estimators.sight import sight
from soundpost_fusion.tracking.auto.belief import Belief

_PER_CELL = 12  # a source that stays put tells nothing new, and its noise would pass for movement
_MOST_CELLS = 400
_MOST_NODES = 12
_FEWEST = 6  # crossings: with fewer, one wild bearing would pass for an offset
_GROWTH = 0.15  # solve again when this share of the crossings is new


class Headings:
    """Collects the latest crossings of three or more bearings from each patch of ground, and solves for the offsets.

    When not `enabled`, every offset is zero and certain.
    """

    def __init__(self, enabled: bool) -> None:
        self.enabled = enabled
        self._cells: dict[tuple[int, int], deque[Crossing]] = {}
        self._cell_size = 0.0
        self._new = 0
        self._known: dict[str, tuple[float, float]] = {}

    def corrections(self, sightings: Sightings) -> tuple[Floats, Floats]:
        """(n,) each bearing's offset, and the variance of that."""
        if not self.enabled:
            return np.zeros(len(sightings)), np.zeros(len(sightings))
        known = [self._known.setdefault(node, (0.0, BIAS_SIGMA)) for node in sightings.nodes.tolist()]
        offsets, sigmas = np.array(known).reshape(-1, 2).T
        return offsets, sigmas**2

    def note(self, raw: Sightings, corrected: Sightings, used: Ints, strays: Ints, belief: Belief) -> None:
        """A target `used` these rows. Those that nothing explains, from its other nodes, count too: a node that is
        far off its heading gives no others."""
        supporters = set(raw.nodes[used].tolist())
        if len(supporters) < 3:
            return
        others = [row for row in strays[:_MOST_NODES] if raw.nodes[row] not in supporters]
        rows = np.array([*used[:_MOST_NODES], *others])
        seen, flat, time = corrected.select(rows), belief.motion(belief.chances @ belief.means)[:, :2], belief.time
        view = sight(flat, seen.places[:, :2], seen.heard + (seen.epoch - time), seen.speed_of_sound)
        offsets = (raw.angles - corrected.angles)[rows]
        angles = view.bearing + seen.residuals(view.bearing) + offsets
        # Moving each node by the source's motion since its sound left makes this a crossing at one instant.
        crossing = Crossing(seen.nodes.tolist(), flat[0] - view.offset, angles, raw.sigmas[rows], flat[0])
        self._cell_size = self._cell_size or float(view.distance.mean()) / 10
        cell = (int(flat[0, 0] // self._cell_size), int(flat[0, 1] // self._cell_size))
        self._cells[cell] = self._cells.pop(cell, deque(maxlen=_PER_CELL))
        self._cells[cell].append(crossing)
        if len(self._cells) > _MOST_CELLS:
            del self._cells[next(iter(self._cells))]
        self._new += 1

    def revise(self, *, at_end: bool = False) -> bool:
        """Solve again if enough is new, and say whether that was so."""
        if not self._new or (not at_end and self._new < max(_GROWTH * sum(map(len, self._cells.values())), _FEWEST)):
            return False
        crossings = [crossing for cell in self._cells.values() for crossing in cell]
        self._known |= solve_headings(crossings, {node: known[0] for node, known in self._known.items()})
        self._new = 0
        return True

    def biases(self) -> list[Bias]:
        """Every node's offset as it is known now."""
        return [
            Bias(node=node, bearing=float(np.degrees(offset)), bearing_sigma=float(np.degrees(sigma)))
            for node, (offset, sigma) in sorted(self._known.items())
        ]
