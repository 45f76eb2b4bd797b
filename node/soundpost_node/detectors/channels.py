"""Levels of a node's channels, and which of them are dead, clipped or noisy."""

from typing import Literal

import numpy as np

from soundpost_common.arrays import Floats

Fault = Literal["dead", "clipped", "noisy"]

_SILENT = 1e-14  # power: -140 dBFS, far below any converter's own noise
_DEAD = 10 ** (-25 / 10)  # of the typical channel's power
_NOISY = 10 ** (15 / 10)
_FULL_SCALE = 0.99
_CLIPPED = 0.01  # share of samples at full scale; a bang that clips for a moment is no fault
_SAMPLES_JUDGED = 2000


def level_faults(power: Floats) -> dict[int, Fault]:
    """The columns whose power (channels,) is far from the others'. With two, only the quieter can be at fault."""
    levels = power.tolist()
    alive = sorted(level for level in levels if level > _SILENT)
    typical = alive[len(alive) // 2] if alive else 0.0
    return {
        column: "noisy" if level > max(typical * _NOISY, _SILENT) else "dead"
        for column, level in enumerate(levels)
        if not max(typical * _DEAD, _SILENT) < level <= typical * _NOISY
    }


class ChannelMonitor:
    """Judges the channels over each second of a run.

    Attributes:
        period: frames between verdicts; they fall at whole multiples of it.
        levels: each channel's level in dB of full scale, without its offset.
        faults: by column.
    """

    def __init__(self, rate: float) -> None:
        self.period = round(rate)
        self._stride = max(self.period // _SAMPLES_JUDGED, 1) | 1
        self._taken: list[Floats] = []
        self.levels: tuple[float, ...] = ()
        self.faults: dict[int, Fault] = {}

    @property
    def unusable(self) -> frozenset[int]:
        """The columns to leave out. When most are clipped the sound is simply loud, and its phases still hold.

        None is left out after a second of silence on all of them, or the first sound to follow would be lost.
        """
        faults = list(self.faults.values())
        if faults.count("dead") == len(self.levels):
            return frozenset()
        loud = 2 * faults.count("clipped") > len(self.levels)
        return frozenset(column for column, fault in self.faults.items() if not (loud and fault == "clipped"))

    def take(self, samples: Floats, index: int) -> None:
        """Note frames, the first of which has this number."""
        self._taken.append(samples[-index % self._stride :: self._stride])

    def judge(self) -> None:
        """Give a verdict on the frames taken since the last one."""
        taken, self._taken = self._taken, []
        if sum(map(len, taken)) < 2:
            return
        samples = np.concatenate(taken).T.copy()
        swings = samples - samples[:, :1]  # in two steps, so that a stuck channel leaves no rounding error
        swings -= swings.mean(1, keepdims=True)
        power = np.vecdot(swings, swings).astype(float) / samples.shape[1]
        self.levels = tuple((10 * np.log10(np.maximum(power, _SILENT))).tolist())
        self.faults = level_faults(power)
        if (full := np.abs(samples) >= _FULL_SCALE).any():
            for column in np.flatnonzero((full.mean(1) > _CLIPPED) & (power > _SILENT)):
                self.faults[int(column)] = "clipped"
