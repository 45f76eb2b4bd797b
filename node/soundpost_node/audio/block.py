"""The unit in which audio passes from a source to the detectors."""

from dataclasses import dataclass

from soundpost_common.arrays import Floats


@dataclass(frozen=True)
class Block:
    """Consecutive samples of a node's chosen channels.

    Attributes:
        samples: (frames, channels) float32, with full scale at 1.
        rate: nominal samples a second.
        start: Unix time of the first frame. With a drifting sound card it strays from `index / rate`.
        index: the number of the first frame in its run of unbroken audio. A block that does not follow on from
            the one before it, by this count, marks a gap.
    """

    samples: Floats
    rate: float
    start: float
    index: int

    @property
    def end(self) -> float:
        """Unix time just after the last frame."""
        return self.start + len(self.samples) / self.rate


def pick_columns(samples: Floats, columns: tuple[int, ...]) -> Floats:
    """These columns of (frames, channels), without a copy if that is all of them in order."""
    return samples if columns == tuple(range(samples.shape[1])) else samples.take(columns, axis=1)
