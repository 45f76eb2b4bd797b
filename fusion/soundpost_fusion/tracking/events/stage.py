"""The engine's stage for arrivals."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from soundpost_common.arrays import Floats
from soundpost_common.errors import NoEstimate
from soundpost_common.records import Arrival, Estimate, Event, Measurement
from soundpost_fusion.estimators.arrivals.heard import Heard
from soundpost_fusion.estimators.arrivals.solve import SCALES, Solution, as_event, refit, solve
from soundpost_fusion.estimators.arrivals.starts import all_starts
from soundpost_fusion.tracking.events.ears import SLACK, Ears, Pulse
from soundpost_fusion.tracking.events.search import LATEST_DETOUR, Candidate, Effort, search
from soundpost_fusion.tracking.events.sounds import Sound
from soundpost_fusion.tracking.stage import Context

_CONVINCING = 0.0  # the log odds at which a candidate is believed: likelier than not
_CHALLENGERS = 3  # members of a candidate from which a better explanation is sought
_OVERWHELMING = 40.0  # log odds at which one challenger is enough
_CLEAR = 10.0  # log odds at which a challenger that finds the very same members settles the matter
_FRUITLESS_EFFORT = 800  # in one step: about ten searches. The rest of a storm is shed, least surprising first
_LEARNING, _HABIT = 0.3, 0.8  # the weights in the prior on scale of the last event, and of all events at most
_REMEMBERED = 10.0  # seconds for which a sound is kept after it has passed out of range
_MOST_SOUNDS = 500
_SAME_PLACE = 0.05  # of the aperture


class EventStage:
    """Groups arrivals into events.

    Once an arrival's sound has had time to reach the nodes around it, the likeliest sound that includes it is
    sought. If that is convincing, and none of its members has a better explanation, it takes its arrivals out of
    the pool. An arrival that starts nothing stays in the pool, and may still join a sound found from another.
    """

    period = 0.25

    def __init__(self, context: Context) -> None:
        self._options = context.options
        self._observer = context.observer
        self._ears = Ears(context.options)
        self._waiting: list[Pulse] = []
        self._sounds: list[Sound] = []
        self._habit: Floats = np.zeros(len(SCALES))
        self._effort = Effort()

    @property
    def idle(self) -> bool:
        """Whether no arrival awaits its turn."""
        return not self._waiting

    def step(self, end: float, measurements: Sequence[Measurement]) -> Sequence[Estimate]:
        """Take the arrivals before `end`, and give the events that are now complete."""
        for arrival in measurements:
            if isinstance(arrival, Arrival) and (pulse := self._ears.add(arrival)):
                self._waiting.append(pulse)
        return self._settle(end)

    def finish(self) -> Sequence[Estimate]:
        """Give the events of the arrivals that still wait."""
        events: list[Event] = []
        while self._waiting:
            events += self._settle(min(pulse.due for pulse in self._waiting) + self.period)
        return events

    def _settle(self, now: float) -> list[Event]:
        horizon = self._options.max_range / self._options.speed_of_sound + _REMEMBERED
        self._sounds = [sound for sound in self._sounds[-_MOST_SOUNDS:] if sound.time > now - 2 * horizon]
        for pulse in self._waiting:
            if pulse.due <= now and not pulse.taken:
                pulse.due = self._ears.complete_at(pulse.arrival)
        ripe = [pulse for pulse in self._waiting if pulse.due <= now and not pulse.taken]
        for pulse in ripe:
            self._ears[pulse.arrival.node].weigh()
        events: list[Event] = []
        fruitless = shed = 0
        for pulse in sorted(ripe, key=lambda pulse: pulse.clutter):
            if pulse.taken or pulse.due > now or self._claimed(pulse):
                continue
            if fruitless >= _FRUITLESS_EFFORT:
                shed += pulse.strays > pulse.echoes
                continue
            self._effort.spent = 0
            found = self._explain(pulse, now)
            fruitless += 0 if found else self._effort.spent
            events += found
        if shed:
            self._observer.refused("event", NoEstimate("overloaded", f"{shed} arrivals of a storm were not searched"))
        self._waiting = [pulse for pulse in self._waiting if pulse.due > now and not pulse.taken]
        return sorted(events, key=lambda event: event.time or 0.0)

    def _claimed(self, pulse: Pulse) -> bool:
        """Give a pulse to a sound that was located from other nodes, if it is one. That saves a search."""
        if self._sounds:
            neighbours = self._ears.around(pulse.arrival).names
            if any(sound.claim(pulse.arrival, neighbours, self._options) for sound in self._sounds):
                self._ears.take(pulse)
        return pulse.taken

    def _explain(self, anchor: Pulse, now: float) -> list[Event]:
        """The anchor's event, and any that had a better claim to arrivals which it would have used."""
        events: list[Event] = []
        while not anchor.taken:
            candidate = self._search(anchor)
            if candidate is None or candidate.score < _CONVINCING:
                if anchor.strays > anchor.echoes:
                    detail = f"too few other nodes agree with an arrival at {anchor.arrival.node}"
                    self._observer.refused("event", NoEstimate("too_few_nodes", detail))
                break
            candidate = self._challenge(candidate, anchor)
            first = min(candidate.members, key=lambda pulse: pulse.arrival.time)
            if (complete := self._ears.complete_at(first.arrival)) > now:
                for pulse in (anchor, *candidate.members):  # each would only lead to the same candidate
                    pulse.due = max(pulse.due, complete)
                break
            events += self._accept(candidate)
        return events

    def _search(self, anchor: Pulse) -> Candidate | None:
        return search(anchor, self._ears, self._sounds, self._habit, self._effort, self._options)

    def _challenge(self, candidate: Candidate, anchor: Pulse) -> Candidate:
        """The best of the candidates that its members lead to. A stray can borrow the arrivals of a real sound."""
        tried = {anchor}
        for _ in range(3 * _CHALLENGERS):
            untried = [pulse for pulse in candidate.members if pulse not in tried]
            enough = 1 if candidate.score > _OVERWHELMING else _CHALLENGERS
            if not untried or len(candidate.members) - len(untried) > enough:
                break
            challenger = min(untried, key=lambda pulse: pulse.arrival.time if len(tried) == 1 else pulse.clutter)
            tried.add(challenger)
            if (rival := self._search(challenger)) is None:
                continue
            confirmed = set(rival.members) == set(candidate.members)
            candidate = max(candidate, rival, key=lambda one: one.score)
            if confirmed and candidate.score > _CLEAR:
                break
        return candidate

    def _accept(self, candidate: Candidate) -> list[Event]:
        """Take a candidate's arrivals, and give its event unless it is an echo or cannot be placed."""
        for pulse in candidate.members:
            self._ears.take(pulse)
        solution, pulses = self._solve(candidate)
        members = {pulse.arrival.node: pulse.arrival for pulse in candidate.members}
        position, time = solution.heard.to_site(solution.state)
        sigma = math.hypot(solution.scale, float(np.median([arrival.sigma or 0.0 for arrival in members.values()])))
        sound = Sound(tuple(position.tolist()), time, min(3 * sigma + 0.005, SLACK), members, located=True)
        if any(earlier.explains(sound, self._options) for earlier in self._sounds):
            return []
        try:
            event = as_event(solution := refit(solution, self._options.method))
        except NoEstimate as why:
            self._sounds.append(replace(sound, located=False))
            self._observer.refused("event", why)
            return []
        # Another round from the same place takes the same paths, and says nothing new about their errors.
        if all(
            math.dist(earlier.position, position) > _SAME_PLACE * solution.heard.aperture for earlier in self._sounds
        ):
            self._habit = _LEARNING * _HABIT * solution.belief + (1 - _LEARNING) * self._habit
        self._sounds.append(sound)
        for pulse, residual, used in zip(pulses, solution.residuals.tolist(), solution.used.tolist(), strict=True):
            self._observer.judged(pulse.arrival, residual, used)
            if not pulse.taken:
                self._ears.reject(pulse)
        return [event]

    def _solve(self, candidate: Candidate) -> tuple[Solution, list[Pulse]]:
        """The full fit of a candidate's members, with the first arrival that is not much later at other nodes."""
        heard, speed, states = candidate.heard, self._options.speed_of_sound, candidate.state[None]
        late = heard.residuals(states, heard.offsets(states)[1])[0] / speed
        chosen = {pulse.arrival.node: pulse for pulse in candidate.members}
        for index in np.argsort(late):
            if -SLACK < late[index] < LATEST_DETOUR:
                chosen.setdefault(candidate.pulses[index].arrival.node, candidate.pulses[index])
        pulses = list(chosen.values())
        own = Heard.of([pulse.arrival for pulse in pulses], self._options)
        state = candidate.state + np.append(heard.origin - own.origin, (heard.epoch - own.epoch) * speed)
        state[:2] += np.multiply(self._options.wind, own.epoch - heard.epoch)
        twins = np.concatenate([all_starts(own), np.tile(state, (1, 2, 1))])
        # The search has weighed the others and left them out. They are here to be judged, not to be fitted.
        odds = np.array([speed / pulse.clutter if pulse in candidate.members else 0.0 for pulse in pulses])
        return solve(own, odds, candidate.prior, twins), pulses
