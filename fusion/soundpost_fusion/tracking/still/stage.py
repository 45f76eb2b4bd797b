"""Still sources: how many there are, where each is, and, if asked, each node's offset."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from soundpost_common.arrays import Floats
from soundpost_common.errors import NoEstimate
from soundpost_common.records import Bearing, Bias, Estimate, Measurement, Source, placed
from soundpost_fusion.estimators.still.batch import Batch
from soundpost_fusion.estimators.still.doubts import DECISIVE, drifts, ghostly, rivals, uncalibrated, unchecked
from soundpost_fusion.estimators.still.model import Explanation, explain, views_of
from soundpost_fusion.estimators.still.scene import Scene
from soundpost_fusion.estimators.still.search import reconsider, revise
from soundpost_fusion.estimators.still.views import STRAY, condense
from soundpost_fusion.tracking.report import report_verdicts
from soundpost_fusion.tracking.stage import Context
from soundpost_fusion.tracking.still.ledger import Ledger
from soundpost_fusion.tracking.still.records import SHARP, bias_record

_HELD = 2000  # bearings kept one by one; older ones live on as views
_HELD_A_NODE = 12  # the least, for a large site
_LIVE_SOURCES = 48  # beyond this, the one that has been silent longest is no longer listened for
_LONGEST_WAIT = 10.0  # seconds between fits
_GROWTH = 0.2  # the share of new bearings that brings a fit forward
_SILENT = 5.0  # a source with fewer of the held bearings than this may owe them to clutter
_LAST_SHAKES = 8  # the final answer is worth a longer search
_PAST_CELL = float(np.radians(12.0))  # old bearings merge into views this wide


class StillStage:
    """Fits a scene of still sources to the newest bearings one by one, and to a summary of all the older ones.

    A step gives the sources that were heard since the last fit, as they then stand. `finish` gives them all.
    """

    def __init__(self, context: Context) -> None:
        self._context, self._options = context, context.options
        self.period = self._options.snapshot
        self._rng = np.random.default_rng(0)  # the same measurements always give the same estimates
        self._held: list[Bearing] = []
        self._nodes: dict[str, int] = {}
        self._origin, self._scene = np.zeros(0), Scene.empty(2)
        self._records: dict[int, Source] = {}
        self._ledger = Ledger(context)
        self._unfitted = self._unconsidered = self._waited = 0

    @property
    def idle(self) -> bool:
        """Whether every bearing has been fitted."""
        return not self._unfitted

    def step(self, end: float, measurements: Sequence[Measurement]) -> Sequence[Estimate]:
        """Take the bearings of one snapshot, and fit the scene if enough is new."""
        fresh = [m for m in measurements if isinstance(m, Bearing)]
        self._admit(fresh)
        self._waited += not self.idle
        if self.idle or (self._waited * self.period < _LONGEST_WAIT and self._unfitted < _GROWTH * len(self._held)):
            return []
        heard = self._fit(afresh=2 * self._unconsidered >= len(self._held))
        if self._options.biased:
            self._biases(final=False)
        return heard

    def finish(self) -> Sequence[Estimate]:
        """Every source once, in order of id, then the offsets that the geometry reveals."""
        if not self._held:
            return []
        self._fit(afresh=True, shakes=_LAST_SHAKES)
        self._close(list(self._records))
        if not len(self._scene):
            why = NoEstimate("inconsistent", "no bearings from two places keep meeting at one spot")
            self._context.observer.refused("source", why)
        return [*self._ledger.final(), *(self._biases(final=True) if self._options.biased else [])]

    def _admit(self, fresh: list[Bearing]) -> None:
        tilted = any(bearing.elevation is not None for bearing in fresh)
        dimensions = self._options.dimensions or (3 if tilted else 2)
        if fresh and dimensions > len(self._origin):  # the first bearings, or the first elevations
            self._close(self._scene.numbers[self._scene.settled].tolist())
            self._origin = np.array([fresh[0].east, fresh[0].north, fresh[0].up])[:dimensions]
            self._scene, self._records = Scene.empty(dimensions), {}
        for bearing in fresh:
            self._nodes.setdefault(bearing.node, len(self._nodes))
        self._held += fresh
        self._unfitted += len(fresh)
        self._unconsidered += len(fresh)

    def _fit(self, *, afresh: bool, shakes: int = 1) -> list[Source]:
        batch = Batch.of(self._held, self._nodes, self._origin, self._options)
        scene = self._scene.with_nodes(len(self._nodes), biased=self._options.biased)
        self._scene = reconsider(batch, scene, self._rng, shakes) if afresh else revise(batch, scene, self._rng)
        if unchecked(batch, self._scene):
            self._scene = uncalibrated(batch, self._scene)
        explanation = explain(batch, self._scene)
        new = np.arange(len(self._held)) >= len(self._held) - self._unfitted
        if len(self._scene):
            nearest = explanation.densities[:, new].argmax(0)
            residuals, used = explanation.errors[nearest, new, 0], explanation.unexplained[new] < 0.5
            report_verdicts(self._context.observer, self._held[len(new) - self._unfitted :], residuals, used)
        stale = {number: (record.time or 0.0) + self.period / 2 for number, record in self._records.items()}
        misplaced = self._describe(batch, explanation)
        heard = [
            record for number, record in self._records.items() if (record.time or 0.0) > stale.get(number, -np.inf)
        ]
        self._retire(batch, explanation, misplaced)
        self._unfitted, self._waited, self._unconsidered = 0, 0, 0 if afresh else self._unconsidered
        return heard

    def _describe(self, batch: Batch, explanation: Explanation) -> list[int]:
        """Bring the records up to date. Gives the sources whose mirror image has proved to be the true one."""
        scene, before, misplaced = self._scene, self._records, []
        numbers, doubtful = scene.numbers.copy(), ghostly(batch, scene, explanation) & ~scene.settled
        self._records = {}
        for index, (settled, number) in enumerate(zip(scene.settled, scene.numbers.tolist(), strict=True)):
            try:
                if doubtful[index]:
                    raise NoEstimate("ambiguous", "two nodes cannot tell these sources from their ghosts; add a third")
                if not settled and drifts(batch, explanation, index):
                    raise NoEstimate("inconsistent", "the bearings drift: the source moves, or a node needs --biased")
                others = rivals(batch, scene, explanation, index, self._rng)
                if any(lead > DECISIVE for _, lead in others):
                    misplaced.append(index)
                    raise NoEstimate("ambiguous", "a source's mirror image fits its bearings better")
                if len(others) > 1 and not settled:
                    raise NoEstimate("ambiguous", "the bearings fit three or more places equally well")
                record = self._record(batch, explanation, index, before.get(number) if settled else None, others)
            except NoEstimate as why:
                self._context.observer.refused("source", why)
                if settled and index not in misplaced:
                    self._records[number] = before[number]
                continue
            if not number:
                numbers[index] = number = self._ledger.identify(record, set(numbers.tolist()))
            self._records[number] = replace(record, track=number)
            self._ledger.note(self._records[number])
        self._scene = replace(scene, numbers=numbers)
        return misplaced

    def _record(
        self, batch: Batch, explanation: Explanation, index: int, old: Source | None, others: list[tuple[Floats, float]]
    ) -> Source:
        scene, sightings = self._scene, batch.sightings
        position, cov, shares = scene.positions[index], scene.covs[index], explanation.shares[index]
        own = np.flatnonzero(shares > 0.5)
        # One bearing alone may be clutter, or another source's, so the source last sounded when two places agreed.
        moved = (np.diff(sightings.places[own], axis=0) != 0).any(1)
        agreed = np.flatnonzero(moved & (np.diff(batch.slot[own]) <= 1)) + 1
        if old is not None and not len(agreed):  # silent, but the offsets may have moved it
            return replace(old, **placed((position + self._origin)[: len(old.position)], cov))
        ranges = np.linalg.norm(position - sightings.places[own], axis=1)
        if not len(own) or np.trace(cov[:2, :2]) > (SHARP * ranges.mean()) ** 2:
            raise NoEstimate("parallel", "the bearings of a source are too near parallel to give a range")
        size = len(position)
        if size == 3 and cov[2, 2] > (SHARP * self._options.max_range) ** 2:
            if self._options.dimensions == 3:
                raise NoEstimate("unobservable", "a height needs elevations; use --dimensions 2")
            size = 2
        hears = scene.hears[index]
        strays = hears & (np.abs(scene.leans[index, :, 0]) > STRAY)
        rejected = {name for name, node in self._nodes.items() if strays[node]}
        nodes = {name for name, node in self._nodes.items() if hears[node]} | set(old.nodes if old else ())
        last = agreed[-1] if len(agreed) else -1
        return Source(
            time=float(sightings.heard[own[last]] - ranges[last] / sightings.speed_of_sound),
            **placed((position + self._origin)[:size], cov),
            method=self._options.method,
            nodes=tuple(sorted(nodes - rejected)),
            rejected=tuple(sorted(rejected)),
            mirror=tuple((others[0][0] + self._origin)[:size].tolist()) if others else None,
            track=0,
        )

    def _retire(self, batch: Batch, explanation: Explanation, misplaced: list[int]) -> None:
        """Fold the oldest bearings into the views of the sources that were reported, and close surplus sources."""
        scene = self._scene
        surplus = len(self._held) - max(_HELD, _HELD_A_NODE * len(self._nodes))
        if surplus > 0:
            reported = np.isin(scene.numbers, list(self._records))
            claimed = (explanation.shares > 0.5) & reported[:, None] & (np.arange(len(self._held)) < surplus)
            if claimed.any():
                past = condense(scene.past + views_of(batch, scene, explanation, claimed), scene.positions, _PAST_CELL)
                scene = replace(scene, past=past)
            del self._held[:surplus]
        kept = ~np.isin(np.arange(len(scene)), misplaced)
        silent = np.flatnonzero(kept & scene.settled & (scene.rates.sum(1) < _SILENT)).tolist()
        silent.sort(key=lambda index: self._records[int(scene.numbers[index])].time or 0.0)
        closed = silent[: max(len(scene) - _LIVE_SOURCES, 0)]
        self._close(scene.numbers[closed].tolist())
        kept[closed] = False
        self._scene = scene.select(kept)

    def _close(self, numbers: list[int]) -> None:
        """These sources stand as they are, and are given at the end."""
        for number in numbers:
            self._ledger.note(self._records.pop(number), final=True)

    def _biases(self, *, final: bool) -> list[Bias]:
        found = []
        for name, node in sorted(self._nodes.items()):
            try:
                found.append(bias_record(name, self._scene.biases[node], self._scene.bias_sigmas[node]))
                self._context.observer.calibrated(found[-1])
            except NoEstimate as why:
                if final:
                    self._context.observer.refused("bias", why)
        return found
