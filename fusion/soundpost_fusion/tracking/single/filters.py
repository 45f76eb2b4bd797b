"""One source, followed by the extended Kalman, unscented Kalman or particle filter."""

from collections import deque
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Protocol

import numpy as np

from soundpost_common.arrays import Floats, Mask
from soundpost_common.errors import NoEstimate
from soundpost_common.records import Bearing, Estimate, Measurement
from soundpost_fusion.estimators.bearings.fit import name_nodes
from soundpost_fusion.estimators.bearings.mixture import mixture
from soundpost_fusion.estimators.bearings.sightings import Sightings
from soundpost_fusion.estimators.filters import kalman, particle
from soundpost_fusion.estimators.filters.kalman import Gaussian
from soundpost_fusion.tracking.report import report_verdicts
from soundpost_fusion.tracking.single.track import SoleTrack, WindowFit
from soundpost_fusion.tracking.stage import Context

PROCESS_NOISE = {"manoeuvring": 2.0, "straight": 1e-3, "still": 0.0}
"""m^2/s^3 of white acceleration: a road vehicle's speed changes by 1.4 m/s in a second, or by 0.3 m/s in 90."""

_TRIAL = 4  # steps over which the filter must agree with most bearings, or else start again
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
        self._agreement: deque[float] = deque(maxlen=_TRIAL)
        self._filter: _Filter | None = None
        self._origin: Floats = np.zeros(2)
        self._time, self._scale = 0.0, 0.0
        self._track = SoleTrack(context)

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
        if self._recent and self._options.motion != "still" and end - self._recent[-1].time > self._track.patience:
            self._filter = None
        self._recent.extend(fresh)
        while self._recent and self._recent[0].time < end - span:
            self._recent.popleft()
        try:
            if self._filter is not None and len(self._agreement) == _TRIAL and np.mean(self._agreement) <= 0.5:
                self._agreement.clear()
                with suppress(NoEstimate):  # if the bearings agree on nothing else either, the filter's belief stands
                    return [self._start(fresh)]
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

    def _start(self, fresh: list[Bearing]) -> Estimate:
        options, older = self._options, [b for b in self._recent if b.time < fresh[0].time]
        if options.motion != "still" and not older:
            raise NoEstimate("unobservable", "a velocity needs bearings from two snapshots")
        fit = WindowFit.of(older, fresh, fresh[0].time, mixture, options)
        sightings = fit.sightings
        distance = sightings.sight(fit.solution.motion).distance.mean()
        if fit.solution.cov.diagonal()[: sightings.dimensions].sum() > (_SHARP * distance) ** 2:
            raise NoEstimate("parallel", "the bearings are too near parallel to start a filter")
        self._origin, (self._time, state) = sightings.origin, fit.newest()
        noise = PROCESS_NOISE[options.motion]
        if options.method == "pf":
            self._filter = _Particles(state, noise, options.outlier_probability)
        else:
            self._filter = _Kalman(state, noise, unscented=options.method == "ukf")
        self._scale = float(sightings.sigmas[np.argmin(sightings.stated)])
        self._agreement.clear()
        fit.tell(self._context.observer)
        return self._track.record(self._time, state, self._origin, fit.nodes)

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
        return self._track.record(self._time, state, self._origin, name_nodes(sightings, used))
