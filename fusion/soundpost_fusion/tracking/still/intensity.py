"""Still sources from the intensity filter: `ifilter`, and `bias-ifilter`, which also estimates the nodes' offsets."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from soundpost_common.arrays import Floats
from soundpost_common.errors import NoEstimate
from soundpost_common.geometry import bearing_of
from soundpost_common.records import Bearing, Bias, Estimate, Measurement, Source, placed
from soundpost_fusion.estimators.bearings.sightings import Sightings
from soundpost_fusion.estimators.filters.intensity import Cloud, Intensity, moments, scan, with_node
from soundpost_fusion.tracking.stage import Context
from soundpost_fusion.tracking.still.ledger import Ledger
from soundpost_fusion.tracking.still.records import SHARP, bias_record

_CONFIRMED = 8  # bearings that a cloud must explain: with free offsets, clutter lines up four or five by chance
_BIASED_NODES = 6  # each adds dimensions to every particle, and 15,000 cannot fill more


class IntensityStage:
    """Updates the intensity with each node's bearings in turn, and reports the clouds that have become sources."""

    def __init__(self, context: Context) -> None:
        self._context, self._options = context, context.options
        self.period = self._options.snapshot
        self._biased = self._options.biased or self._options.method == "bias-ifilter"
        self._rng = np.random.default_rng(0)  # the same measurements always give the same estimates
        self._intensity = Intensity()
        self._origin: Floats = np.zeros(0)
        self._nodes: dict[str, int] = {}
        self._hearers: dict[int, set[str]] = {}
        self._numbers: dict[int, int] = {}
        self._ledger = Ledger(context)
        self._biases: dict[str, Bias | NoEstimate] = {}

    @property
    def idle(self) -> bool:
        """Always: only new bearings change anything."""
        return True

    def step(self, end: float, measurements: Sequence[Measurement]) -> Sequence[Estimate]:
        """Take the bearings of one snapshot, and give the sources that made some of them."""
        scans: dict[str, list[Bearing]] = {}
        for bearing in (m for m in measurements if isinstance(m, Bearing)):
            scans.setdefault(bearing.node, []).append(bearing)
        if scans and not len(self._origin):
            every = [bearing for bearings in scans.values() for bearing in bearings]
            self._origin = Sightings.of(every, self._options.speed_of_sound, self._options.dimensions).origin
        heard: dict[int, Source] = {}
        for name, bearings in scans.items():
            try:
                heard |= {source.track: source for source in self._scan(name, bearings)}
            except NoEstimate as why:
                self._context.observer.refused("source", why)
        return list(heard.values())

    def finish(self) -> Sequence[Estimate]:
        """Every source once, in order of id, then the offsets that the geometry reveals."""
        found: list[Estimate] = [*self._ledger.final()]
        if len(self._origin) and not found:
            self._context.observer.refused("source", NoEstimate("inconsistent", "the intensity gathered nowhere"))
        for name in sorted(self._nodes):
            bias = self._biases.get(name, NoEstimate("unobservable", f"no source reveals the offset of node '{name}'"))
            if isinstance(bias, Bias):
                found.append(bias)
            else:
                self._context.observer.refused("bias", bias)
        return found

    def _scan(self, name: str, bearings: list[Bearing]) -> list[Source]:
        options = self._options
        if self._biased and name not in self._nodes:
            if len(self._nodes) == _BIASED_NODES:
                raise NoEstimate("overloaded", f"bias-ifilter takes {_BIASED_NODES} nodes; use --method auto --biased")
            self._nodes[name] = len(self._nodes)
            self._intensity = with_node(self._intensity, self._rng)
        node = self._nodes.get(name)
        sightings = Sightings.of(bearings, options.speed_of_sound, len(self._origin), origin=self._origin)
        self._intensity, makers = scan(self._intensity, sightings, node, options.max_range, self._rng)
        clouds = {cloud.label: cloud for cloud in self._intensity.clouds}
        self._hearers = {label: self._hearers.get(label, set()) for label in clouds}
        self._numbers = {label: number for label, number in self._numbers.items() if label in clouds}
        sources = []
        for row, label in enumerate(makers):
            if label is None or label not in clouds:
                continue
            cloud, one = clouds[label], sightings.select(np.array([row]))
            self._hearers[label].add(name)
            mean, cov = moments(cloud)
            distance = float(np.linalg.norm(mean - one.places[0]))
            if cloud.hits < _CONFIRMED or np.trace(cov) > (SHARP * distance) ** 2 or not self._has_parallax(cloud, one):
                continue
            expected = bearing_of(mean - one.places) + (0 if node is None else cloud.offsets[:, node, 0].mean())
            self._context.observer.judged(bearings[row], float(np.degrees(one.residuals(expected)[0])), True)
            source = Source(
                time=bearings[row].time - distance / options.speed_of_sound,
                **placed(mean + self._origin, cov),
                method=options.method,
                nodes=tuple(sorted(self._hearers[label])),
                track=0,
            )
            sources.append(self._keep(label, source))
        if sources and node is not None:
            self._calibrate(name, node, [clouds[label] for label in self._numbers])
        return sources

    def _has_parallax(self, cloud: Cloud, one: Sightings) -> bool:
        """A ray from one place can shrink by chance alone over many resamplings."""
        return len(self._hearers[cloud.label]) > 1 or bool(np.abs(one.places[0] - cloud.anchor).max() > 1e-6)

    def _keep(self, label: int, source: Source) -> Source:
        """Give a source its id. One that comes back after its cloud died has the id that it had."""
        if label not in self._numbers:
            self._numbers[label] = self._ledger.identify(source, self._numbers.values())
        source = replace(source, track=self._numbers[label])
        self._ledger.note(source, final=True)
        return source

    def _calibrate(self, name: str, node: int, clouds: list[Cloud]) -> None:
        """Each source's particles hold their own estimate of the offset, from other bearings: pool them."""
        means = np.array([cloud.offsets[:, node].mean(0) for cloud in clouds])
        weights = 1 / np.array([cloud.offsets[:, node].var(0) + 1e-12 for cloud in clouds])
        pooled = np.average(means, 0, weights)
        scatter = ((means - pooled) ** 2 * weights).sum(0) / max(len(clouds) - 1, 1)
        try:
            self._biases[name] = bias = bias_record(name, pooled, np.sqrt(np.maximum(scatter, 1) / weights.sum(0)))
            self._context.observer.calibrated(bias)
        except NoEstimate as why:
            self._biases[name] = why
