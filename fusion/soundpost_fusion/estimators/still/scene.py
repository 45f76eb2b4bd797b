"""What is believed of the sources and the nodes."""

from dataclasses import dataclass, replace

import numpy as np

from soundpost_common.arrays import Floats, Ints, Mask
from soundpost_fusion.estimators.bearings.sightings import BIAS_SIGMA
from soundpost_fusion.estimators.still.views import Views


@dataclass(frozen=True)
class Scene:
    """k sources and the state of the nodes.

    Attributes:
        numbers: (k,) track ids; 0 until a source has been reported.
        positions: (k, dimensions), and `covs`.
        rates: (k, nodes) how many of the batch's bearings each node has of each source.
        leans: (k, nodes, angles) how far off the source a steady node's bearings are centred.
        biases: (nodes, angles), and `bias_sigmas`.
        scales: (nodes,) factors on the sigmas.
        past: what remains of the bearings that have left the batch.
    """

    numbers: Ints
    positions: Floats
    covs: Floats
    rates: Floats
    leans: Floats
    biases: Floats
    bias_sigmas: Floats
    scales: Floats
    past: Views

    @classmethod
    def empty(cls, dimensions: int) -> "Scene":
        """No sources and no nodes."""
        shapes = [(0, dimensions), (0, dimensions, dimensions), (0, 0), (0, 0, dimensions - 1)]
        positions, covs, rates, leans = map(np.zeros, shapes)
        biases = np.zeros((0, dimensions - 1))
        return cls(np.zeros(0, int), positions, covs, rates, leans, biases, biases, np.zeros(0), Views.none(dimensions))

    def __len__(self) -> int:
        return len(self.numbers)

    @property
    def settled(self) -> Mask:
        """(k,) whether a source rests on bearings that have left the batch, so that the batch cannot overrule it."""
        return np.isin(np.arange(len(self)), self.past.source)

    @property
    def hears(self) -> Mask:
        """(k, nodes) whether a node has more bearings of a source than clutter would give it."""
        most = self.rates.max(1, keepdims=True, initial=0)
        return np.asarray((self.rates > 0.5) & (self.rates >= np.maximum(0.1 * most, np.minimum(2, most / 2))))

    def with_nodes(self, count: int, *, biased: bool) -> "Scene":
        """With room for this many nodes."""
        more = (0, count - len(self.scales))
        return replace(
            self,
            rates=np.pad(self.rates, ((0, 0), more)),
            leans=np.pad(self.leans, ((0, 0), more, (0, 0))),
            biases=np.pad(self.biases, (more, (0, 0))),
            bias_sigmas=np.pad(self.bias_sigmas, (more, (0, 0)), constant_values=BIAS_SIGMA * biased),
            scales=np.pad(self.scales, more, constant_values=1),
        )

    def with_source(self, position: Floats, rates: Floats) -> "Scene":
        """With one more source, last."""
        return replace(
            self,
            numbers=np.append(self.numbers, 0),
            positions=np.vstack([self.positions, position]),
            covs=np.concatenate([self.covs, np.eye(len(position))[None]]),
            rates=np.vstack([self.rates, rates]),
            leans=np.concatenate([self.leans, np.zeros((1, *self.biases.shape))]),
        )

    def select(self, kept: Mask) -> "Scene":
        """With some of the sources."""
        past = self.past.select(kept[self.past.source])
        each = {name: getattr(self, name)[kept] for name in ("numbers", "positions", "covs", "rates", "leans")}
        return replace(self, past=replace(past, source=(np.cumsum(kept) - 1)[past.source]), **each)
