"""What each node has heard lately, how surprising each arrival is, and which nodes are near each other."""

from dataclasses import dataclass, field

import numpy as np

from soundpost_common.arrays import Floats
from soundpost_common.records import Arrival
from soundpost_fusion.options import Options

SLACK = 0.06
"""Seconds by which the paths to two nodes may differ beyond their geometry."""

_NEIGHBOURS = 24  # more nodes add little to a position, and lengthen the wait for it
_MEMORY = 40.0  # seconds over which a node's rate of stray arrivals is taken
_MOST_HELD = 128  # arrivals of one node
_FLURRY = 2.0  # seconds either side of an arrival, over which a sudden rise of that rate is taken
_LEVEL_SPREAD = 2.0  # dB by which like sounds differ
_ECHO_RATE, _ECHO_DECAY = 3.0, 0.7  # echoes a second just after a sound, and the seconds in which that falls by e
_ECHO_LOSS = 5.0  # dB below a sound at which an arrival is as likely its echo as not
_SAME_PULSE = 0.003  # seconds within which a node's reports are of one pulse
_NEWCOMER_WAIT = 2.0  # seconds to wait for more unknown nodes after one has appeared


@dataclass(eq=False)
class Pulse:
    """An arrival in the pool.

    Attributes:
        taken: it belongs to a sound.
        due: the time before which it is not worth searching from.
        clutter: how many stray arrivals like it its node reports in a second.
        echo: most of those would be echoes.
    """

    arrival: Arrival
    taken: bool = False
    due: float = 0.0
    clutter: float = 1.0
    echo: bool = False


@dataclass(eq=False)
class Ear:
    """One node's recent arrivals, oldest first."""

    number: int
    first_heard: float
    pulses: list[Pulse] = field(default_factory=list)
    stale: bool = True

    def weigh(self) -> None:
        """Bring each pulse's `clutter` up to date.

        It is the rate of unexplained arrivals that are about as loud or louder, plus that of echoes, which follow
        every louder arrival. So a loud first arrival counts for much, and a faint one in its wake for little.
        """
        if not self.stale:
            return
        self.stale = False
        times, levels, free = np.array([(p.arrival.time, p.arrival.snr or 0.0, not p.taken) for p in self.pulses]).T
        age, louder = times[:, None] - times, levels - levels[:, None]
        rivals = _step(louder + _LEVEL_SPREAD) * free * (age != 0)
        flurry = ((rivals * (np.abs(age) < _FLURRY)).sum(1) - 2) / (2 * _FLURRY)
        strays = np.maximum((rivals.sum(1) + 1) / _MEMORY, flurry)
        echoes = _ECHO_RATE * (np.exp(-np.abs(age) / _ECHO_DECAY) * (age > 0) * _step(louder - _ECHO_LOSS)).sum(1)
        for pulse, stray, echo in zip(self.pulses, strays.tolist(), echoes.tolist(), strict=True):
            pulse.clutter, pulse.echo = stray + echo, echo > stray


def _step(decibels: Floats) -> Floats:
    return np.asarray(0.5 + 0.5 * np.tanh(decibels / (2 * _LEVEL_SPREAD)))


class Ears:
    """All nodes that have reported an arrival, at the place where each last did."""

    def __init__(self, options: Options) -> None:
        self._options = options
        self._by_name: dict[str, Ear] = {}
        self._ears: list[Ear] = []
        self.places: Floats = np.empty((0, 3))

    def __getitem__(self, node: str) -> Ear:
        return self._by_name[node]

    def add(self, arrival: Arrival) -> Pulse | None:
        """Put an arrival in the pool, unless it repeats the node's last one."""
        if arrival.node not in self._by_name:
            self._by_name[arrival.node] = Ear(len(self._ears), arrival.time)
            self._ears.append(self[arrival.node])
            self.places = np.vstack([self.places, np.zeros(3)])
        ear = self[arrival.node]
        self.places[ear.number] = arrival.east, arrival.north, arrival.up
        if ear.pulses and arrival.time - ear.pulses[-1].arrival.time < _SAME_PULSE:
            return None
        ear.pulses.append(Pulse(arrival))
        while len(ear.pulses) > _MOST_HELD or ear.pulses[0].arrival.time < arrival.time - _MEMORY:
            del ear.pulses[0]
        ear.stale = True
        return ear.pulses[-1]

    def take(self, pulse: Pulse) -> None:
        """Mark a pulse as explained."""
        pulse.taken = self[pulse.arrival.node].stale = True

    def around(self, arrival: Arrival) -> list[tuple[Ear, float]]:
        """The nearest nodes, this arrival's own among them, each with the most seconds by which it can differ."""
        options = self._options
        distances = np.linalg.norm(self.places - (arrival.east, arrival.north, arrival.up), axis=1)
        nearest = np.argpartition(distances, min(_NEIGHBOURS, len(distances)) - 1)[:_NEIGHBOURS]
        nearest = np.union1d(nearest[distances[nearest] <= 2 * options.max_range], [self[arrival.node].number])
        slowest = options.speed_of_sound - float(np.hypot(*options.wind))
        lags = np.minimum(distances[nearest], options.max_range) / slowest + SLACK
        return [(self._ears[number], lag) for number, lag in zip(nearest.tolist(), lags.tolist(), strict=True)]

    def complete_at(self, arrival: Arrival) -> float:
        """When the sound of this arrival will have reached the nodes around it.

        While new nodes keep appearing there may be more beyond them, so the wait is longer.
        """
        around = self.around(arrival)
        crossing = max(lag for _, lag in around)
        newest = max(ear.first_heard for ear, _ in around)
        longest = self._options.max_range / self._options.speed_of_sound
        return max(arrival.time + crossing, min(newest + max(crossing, _NEWCOMER_WAIT), arrival.time + longest))
