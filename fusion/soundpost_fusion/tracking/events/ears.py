"""What each node has heard lately, how surprising each arrival is, and which nodes are near each other."""

from bisect import bisect_left, bisect_right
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
_USUAL_SNR = 15.0  # dB; before a node has a history, strays are taken as ten times rarer for each 20 dB above this
_LEVEL_SPREAD = 2.0  # dB by which like sounds differ
# Echoes a second just after a sound, the seconds in which that falls by e, and the dB that they lose at least.
# Far walls give faint ones for long. Near walls may give louder ones than a direct path that is itself in shadow.
_ECHOES = np.array([(3.0, 0.7, 5.0), (8.0, 0.1, -10.0)])
_DETOUR_RATE = 1.5  # reflections a second, just after a sound whose direct path was blocked
_SAME_PULSE = 0.003  # seconds within which a node's reports are of one pulse
_NEWCOMER_WAIT = 2.0  # seconds to wait for more unknown nodes after one has appeared


@dataclass(eq=False)
class Pulse:
    """An arrival in the pool.

    Attributes:
        taken: it belongs to a sound.
        rejected: it came soon after a sound that its node should have heard and did not.
        due: the time before which it is not worth searching from.
        strays: how many arrivals like it its node reports in a second, of sounds that no other node hears.
        echoes: how many echoes like it are to be expected in a second, just then.
    """

    arrival: Arrival
    taken: bool = False
    rejected: bool = False
    due: float = 0.0
    strays: float = 1.0
    echoes: float = 0.0

    @property
    def level(self) -> float:
        """Its SNR in dB, or the usual one."""
        return _USUAL_SNR if self.arrival.snr is None else self.arrival.snr

    @property
    def clutter(self) -> float:
        """The rate of all arrivals that could be mistaken for it."""
        return self.strays + self.echoes


@dataclass(eq=False)
class Ear:
    """One node's recent arrivals, oldest first."""

    name: str
    number: int
    first_heard: float
    pulses: list[Pulse] = field(default_factory=list)
    _columns: Floats | None = None
    _weighed: bool = False

    def changed(self) -> None:
        """A pulse has come, or has been taken or rejected."""
        self._columns, self._weighed = None, False

    def free_near(self, time: float, lag: float) -> list[Pulse]:
        """The pulses within `lag` seconds of a time that no sound has taken."""
        first, last = bisect_left(self.pulses, time - lag, key=_time), bisect_right(self.pulses, time + lag, key=_time)
        return [pulse for pulse in self.pulses[first:last] if not pulse.taken]

    def columns(self) -> Floats:
        """(3, pulses): their times and SNRs, and 1 for each that is still free."""
        if self._columns is None:
            self._columns = np.array([(pulse.arrival.time, pulse.level, not pulse.taken) for pulse in self.pulses]).T
        return self._columns

    def weigh(self) -> None:
        """Bring each free pulse's `strays` and `echoes` up to date.

        Echoes follow every louder arrival. So a loud first arrival counts for much, and a faint one in its wake for
        little.
        """
        if self._weighed:
            return
        self._weighed = True
        times, levels, free = self.columns()
        (rows,) = free.nonzero()
        age, louder = times[rows, None] - times, levels - levels[rows, None]
        rates, decays, losses = _ECHOES.T[:, :, None, None]
        echoes = (rates * (age > 0) * np.exp(np.abs(age) / -decays) * _step(louder - losses)).sum((0, 2))
        strays = stray_rate(age, louder, free, levels[rows])
        for row, stray, echo in zip(rows.tolist(), strays.tolist(), echoes.tolist(), strict=True):
            pulse = self.pulses[row]
            pulse.strays, pulse.echoes = stray, echo + _DETOUR_RATE * pulse.rejected


def _time(pulse: Pulse) -> float:
    return pulse.arrival.time


def stray_rate(age: Floats, louder: Floats, free: Floats, level: Floats) -> Floats:
    """How often a node reports unexplained arrivals about as loud as one at this `level`, or louder.

    Along their last axis, `age` and `louder` compare the node's other pulses with it.
    """
    rivals = _step(louder + _LEVEL_SPREAD) * free * (age != 0)
    usual = 10 ** ((_USUAL_SNR - level) / 20).clip(-1, 0.5) / _MEMORY
    lately = (rivals * (age > 0)).sum(-1) / np.maximum(age.max(-1), _MEMORY / 4)
    flurry = ((rivals * (np.abs(age) < _FLURRY)).sum(-1) - 0.5) / (2 * _FLURRY)
    return np.asarray(usual + np.maximum(lately, flurry))


def _step(decibels: Floats) -> Floats:
    return np.asarray(0.5 + 0.5 * np.tanh(decibels / (2 * _LEVEL_SPREAD)))


@dataclass(frozen=True)
class Neighbourhood:
    """The nodes nearest to one, itself among them.

    Attributes:
        lags: for each ear, the most seconds by which its arrival of a sound can differ.
        crossing: the longest of those.
        newest: when the last of the nodes was first heard.
    """

    lags: dict[Ear, float]
    names: set[str]
    crossing: float
    newest: float


class Ears:
    """All nodes that have reported an arrival, at the place where each last did."""

    def __init__(self, options: Options) -> None:
        self._options = options
        self._by_name: dict[str, Ear] = {}
        self._ears: list[Ear] = []
        self.places: Floats = np.empty((0, 3))
        self.latest = -np.inf
        self._around: dict[tuple[str, float, float, float], Neighbourhood] = {}

    def __getitem__(self, node: str) -> Ear:
        return self._by_name[node]

    def add(self, arrival: Arrival) -> Pulse | None:
        """Put an arrival in the pool, unless it repeats the node's last one."""
        if arrival.node not in self._by_name:
            self._by_name[arrival.node] = Ear(arrival.node, len(self._ears), arrival.time)
            self._ears.append(self[arrival.node])
            self.places = np.vstack([self.places, np.full(3, np.nan)])
        ear, place = self[arrival.node], [arrival.east, arrival.north, arrival.up]
        if self.places[ear.number].tolist() != place:
            self.places[ear.number] = place
            self._around.clear()
        self.latest = max(self.latest, arrival.time)
        if ear.pulses and arrival.time - ear.pulses[-1].arrival.time < _SAME_PULSE:
            return None
        ear.pulses.append(Pulse(arrival))
        while len(ear.pulses) > _MOST_HELD or ear.pulses[0].arrival.time < arrival.time - _MEMORY:
            del ear.pulses[0]
        ear.changed()
        return ear.pulses[-1]

    def take(self, pulse: Pulse) -> None:
        """Mark a pulse as explained."""
        pulse.taken = True
        self[pulse.arrival.node].changed()

    def reject(self, pulse: Pulse) -> None:
        """Mark a pulse as a likely reflection. It stays in the pool."""
        pulse.rejected = True
        self[pulse.arrival.node].changed()

    def around(self, arrival: Arrival) -> Neighbourhood:
        """The nodes nearest to where an arrival was heard."""
        key = (arrival.node, arrival.east, arrival.north, arrival.up)
        if key not in self._around:
            self._around[key] = self._nearest(arrival)
        return self._around[key]

    def _nearest(self, arrival: Arrival) -> Neighbourhood:
        options = self._options
        distances = np.linalg.norm(self.places - (arrival.east, arrival.north, arrival.up), axis=1)
        nearest = np.argpartition(distances, min(_NEIGHBOURS, len(distances)) - 1)[:_NEIGHBOURS]
        nearest = np.union1d(nearest[distances[nearest] <= 2 * options.max_range], [self[arrival.node].number])
        slowest = options.speed_of_sound - float(np.hypot(*options.wind))
        lags = np.minimum(distances[nearest], options.max_range) / slowest + SLACK
        ears = {self._ears[number]: lag for number, lag in zip(nearest.tolist(), lags.tolist(), strict=True)}
        return Neighbourhood(ears, {ear.name for ear in ears}, max(ears.values()), max(ear.first_heard for ear in ears))

    def complete_at(self, arrival: Arrival) -> float:
        """When the sound of this arrival will have reached the nodes around it.

        While new nodes keep appearing there may be more beyond them, so the wait is longer.
        """
        around = self.around(arrival)
        longest = self._options.max_range / self._options.speed_of_sound
        all_known = min(around.newest + max(around.crossing, _NEWCOMER_WAIT), arrival.time + longest)
        return max(arrival.time + around.crossing, all_known)
