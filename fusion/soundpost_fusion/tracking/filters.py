"""One source, followed by the extended Kalman, unscented Kalman or particle filter."""

from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Protocol

import numpy as np

from soundpost_common.arrays import Floats, Mask
from soundpost_common.errors import NoEstimate
from soundpost_common.records import Bearing, Estimate, Measurement
from soundpost_fusion.estimators.bearings.fit import name_nodes
from soundpost_fusion.estimators.bearings.mixture import mixture, with_estimated_scale
from soundpost_fusion.estimators.bearings.sightings import Sightings
from soundpost_fusion.estimators.filters import kalman, particle
from soundpost_fusion.estimators.filters.kalman import Gaussian
from soundpost_fusion.tracking.report import report_verdicts, track_record
from soundpost_fusion.tracking.stage import Context

PROCESS_NOISE = {"manoeuvring": 2.0, "straight": 1e-3, "still": 0.0}
"""m^2/s^3 of white acceleration: a road vehicle's speed changes by 1.4 m/s in a second, or by 0.3 m/s in 90."""

_LOST_AFTER = 10.0  # seconds without an estimate, after which the next one starts a new track
_PATIENCE = 4  # steps over which the filter must agree with most bearings, or else start again
_SHARP = 0.3  # the most error, as a share of the range, that a start may have: beyond it linearising fails
_START_SPANS = {"manoeuvring": 1, "straight": 3, "still": 30}  # windows of bearings that a start may use
_START_BEARINGS = 256
_SCALE_MEMORY = 50  # bearings over which a missing sigma is estimated


class _Filter(Protocol):
    state: Gaussian

    def step(self, seconds: float, sightings: Sightings) -> Mask:
        """Move `state` on to the epoch of the sightings and update it. Gives the bearings that were used."""


class _Kalman:
    def __init__(self, state: Gaussian, noise: float, *, unscented: bool) -> None:
        self.state, self._noise = state, noise
        self._update: Callable[[Gaussian, Sightings], tuple[Gaussian, Mask]]
        self._update = kalman.unscented_update if unscented else kalman.extended_update

    def step(self, seconds: float, sightings: Sightings) -> Mask:
        self.state, used = self._update(kalman.predict(self.state, seconds, self._noise), sightings)
        return used


class _Particles:
    def __init__(self, state: Gaussian, noise: float, wild: float) -> None:
        self.state, self._noise, self._wild = state, noise, wild
        self._rng = np.random.default_rng(0)  # the same measurements always give the same estimates
        self._cloud = particle.scatter(state, self._rng)

    def step(self, seconds: float, sightings: Sightings) -> Mask:
        moved = particle.predict(self._cloud, seconds, self._noise, self._rng)
        self._cloud, used = particle.update(moved, sightings, self._wild, self._rng)
        self.state = particle.summary(self._cloud)
        return used


class FilterStage:
    """Starts a filter from a robust fit of the last few seconds, and again whenever it loses the source.

    The state is kept at the time when the newest sound left the source, about the origin of the fit that started it.
    """

    def __init__(self, context: Context) -> None:
        self._context, self._options = context, context.options
        self.period = self._options.snapshot
        self._recent: deque[Bearing] = deque(maxlen=_START_BEARINGS)
        self._agreement: deque[float] = deque(maxlen=_PATIENCE)
        self._filter: _Filter | None = None
        self._origin: Floats = np.zeros(2)
        self._time, self._scale = 0.0, 0.0
        self._number, self._reported = 0, float("-inf")
        for track in context.resumed[-1:]:
            self._number, self._reported = track.track, track.time or 0.0

    @property
    def idle(self) -> bool:
        """Always: only new bearings give an estimate."""
        return True

    def step(self, end: float, measurements: Sequence[Measurement]) -> Sequence[Estimate]:
        """Update the filter with the bearings of one snapshot."""
        fresh = [m for m in measurements if isinstance(m, Bearing)]
        if not fresh:
            return []
        span = max(self._options.window * _START_SPANS[self._options.motion], 2 * self.period)
        if self._recent and self._options.motion != "still" and end - self._recent[-1].time > self._lost_after:
            self._filter = None
        self._recent.extend(fresh)
        while self._recent and self._recent[0].time < end - span:
            self._recent.popleft()
        try:
            if self._filter is not None and len(self._agreement) == _PATIENCE and np.mean(self._agreement) <= 0.5:
                self._agreement.clear()
                try:
                    return [self._start(fresh)]
                except NoEstimate:
                    pass  # the bearings agree on nothing else either, so the filter's belief is still the best
            return [self._start(fresh) if self._filter is None else self._follow(self._filter, fresh)]
        except NoEstimate as why:
            self._context.observer.refused("track", why)
        except np.linalg.LinAlgError:  # as for a source straight above a node, whose bearing then has no bound
            self._filter = None
            self._context.observer.refused("track", NoEstimate("unobservable", "the geometry is singular"))
        return []

    def finish(self) -> Sequence[Estimate]:
        """Nothing is held back."""
        return []

    @property
    def _lost_after(self) -> float:
        return max(_LOST_AFTER, 3 * self.period)

    def _start(self, fresh: list[Bearing]) -> Estimate:
        options, order = self._options, 1 if self._options.motion == "still" else 2
        bearings = [*(b for b in self._recent if b.time < fresh[0].time), *fresh]
        newest = slice(-len(fresh), None)
        if order == 2 and len(bearings) == len(fresh):
            raise NoEstimate("unobservable", "a velocity needs bearings from two snapshots")
        sightings = Sightings.of(bearings, options.speed_of_sound, options.dimensions, epoch=fresh[0].time)
        sightings = with_estimated_scale(sightings, order, options)
        solution = mixture(sightings, order, options)
        seen = sightings.sight(solution.motion)
        if solution.cov.diagonal()[: sightings.dimensions].sum() > (_SHARP * seen.distance.mean()) ** 2:
            raise NoEstimate("parallel", "the bearings are too near parallel to start a filter")
        shift = float(seen.emitted[newest].mean())
        state = kalman.predict(Gaussian(solution.motion, solution.cov), shift, 0.0)
        noise = PROCESS_NOISE[options.motion]
        if options.method == "pf":
            self._filter = _Particles(state, noise, options.outlier_probability)
        else:
            self._filter = _Kalman(state, noise, unscented=options.method == "ukf")
        self._origin, self._time = sightings.origin, sightings.epoch + shift
        self._scale = float(sightings.sigmas[np.argmin(sightings.stated)])
        self._agreement.clear()
        report_verdicts(self._context.observer, fresh, solution.residuals[newest], solution.used[newest])
        return self._record(state, name_nodes(sightings, solution.used))

    def _follow(self, running: _Filter, fresh: list[Bearing]) -> Estimate:
        options = self._options
        sightings = Sightings.of(
            fresh, options.speed_of_sound, len(self._origin), epoch=self._time, origin=self._origin
        ).with_scale(self._scale)
        seconds = max(float(sightings.sight(running.state.motion).emitted.mean()), 0.0)
        self._time += seconds
        sightings = replace(sightings, heard=sightings.heard - seconds, epoch=self._time)
        used = running.step(seconds, sightings)
        state = running.state
        seen = sightings.sight(state.motion)
        residuals = sightings.residuals(seen.bearing)
        report_verdicts(self._context.observer, fresh, residuals, used)
        self._agreement.append(float(used.mean()))
        if (unstated := used & ~sightings.stated).any():
            slopes = seen.bearing_jacobian()[unstated]
            variance = np.mean(residuals[unstated] ** 2 + ((slopes @ state.cov) * slopes).sum(1))
            share = unstated.sum() / (unstated.sum() + _SCALE_MEMORY)
            self._scale = max(float(np.sqrt((1 - share) * self._scale**2 + share * variance)), 1e-5)
        if not np.trace(state.cov[:2, :2]) < seen.distance.mean() ** 2:
            self._filter = None
            raise NoEstimate("parallel", "the bearings no longer give a range")
        if seen.distance.min() > options.max_range:
            self._filter = None
            raise NoEstimate("out_of_range", "the source has gone beyond max_range")
        if not used.any():
            raise NoEstimate("inconsistent", "no bearing agrees with the filter")
        return self._record(state, name_nodes(sightings, used))

    def _record(self, state: Gaussian, nodes: tuple[tuple[str, ...], tuple[str, ...]]) -> Estimate:
        if self._time - self._reported > self._lost_after:
            self._number = next(self._context.track_ids)
        self._reported = self._time
        motion = state.motion.copy()
        motion[0] += self._origin
        return track_record(self._number, self._time, motion, state.cov, self._options.method, nodes)
