"""The scenes of Lindgren, Hendeby and Gustafsson (2015), with physics that shares no code with the solver.

The paper draws its three microphones without giving their coordinates, so these are a layout of the same kind: two
inside the bend and one outside. Each trial turns the whole scene by a random angle.
"""

from dataclasses import dataclass

import numpy as np

from soundpost_common.arrays import Floats
from soundpost_common.geometry import turn
from soundpost_common.records import Doppler

SOUND = 343.0
SPEED = 14.0
FREQUENCY = 100.0
RADII = (85, 2000)
TIMES = np.arange(-10, 10.1, 0.5)
NODES = np.array([[-32.0, 36.0], [28.0, 22.0], [2.0, -26.0]])


def factors(state: Floats, nodes: Floats) -> Floats:
    """(nodes, times) heard over emitted frequency, for east, north, speed, course and curvature at time zero."""
    east, north, speed, course, curvature = state
    offsets = (north - nodes[:, 1:]) + 1j * (east - nodes[:, :1])
    emitted = TIMES
    for _ in range(4):  # each round gains a factor of speed / c
        bend = speed * emitted * curvature
        away = offsets + speed * emitted * np.sinc(bend / (2 * np.pi)) * np.exp(1j * (course - bend / 2))
        emitted = TIMES - np.abs(away) / SOUND
    return 1 / (1 + speed * (away.conj() * np.exp(1j * (course - bend))).real / np.abs(away) / SOUND)


@dataclass(frozen=True)
class Trial:
    """The true state in the middle of the pass, the nodes, and the (nodes, times) frequencies that they read."""

    state: Floats
    nodes: Floats
    heard: Floats

    @classmethod
    def drawn(cls, random: np.random.Generator, radius: float, sigma: float) -> "Trial":
        angle = random.uniform(0, 2 * np.pi)
        state, nodes = np.array([0, 0, SPEED, np.pi / 2 + angle, 1 / radius]), turn(NODES, angle)
        return cls(state, nodes, FREQUENCY * factors(state, nodes) + random.normal(0, sigma, (len(nodes), len(TIMES))))

    @property
    def readings(self) -> list[Doppler]:
        return [
            Doppler(node=f"n{index}", east=east, north=north, time=time, frequency=frequency)
            for index, (east, north) in enumerate(self.nodes.tolist())
            for time, frequency in zip(TIMES.tolist(), self.heard[index].tolist(), strict=True)
        ]
