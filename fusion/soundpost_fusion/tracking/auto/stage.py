"""One step of the default tracker, from a snapshot's bearings to track records."""

import logging
from collections.abc import Sequence

import numpy as np

from soundpost_common.arrays import Mask
from soundpost_common.errors import NoEstimate
from soundpost_common.records import Bearing, Doppler, Estimate, Measurement
from soundpost_fusion.estimators.bearings.headings import REVEALED
from soundpost_fusion.estimators.bearings.mixture import mixture
from soundpost_fusion.estimators.bearings.sightings import Sightings
from soundpost_fusion.tracking.auto.account import release, take_stock
from soundpost_fusion.tracking.auto.association import Prospect, assign, likeliest, merging_variances, prospects
from soundpost_fusion.tracking.auto.births import Nursery
from soundpost_fusion.tracking.auto.headings import Headings
from soundpost_fusion.tracking.auto.roster import Roster
from soundpost_fusion.tracking.auto.scan import Scan, fainter_source
from soundpost_fusion.tracking.auto.target import STRAINED
from soundpost_fusion.tracking.auto.trust import Trust
from soundpost_fusion.tracking.report import report_verdicts
from soundpost_fusion.tracking.stage import Context

log = logging.getLogger(__name__)

_DIAGNOSED = 24  # bearings, at most, that are solved just to name the reason for giving no track


class AutoStage:
    """Follows any number of moving sources."""

    def __init__(self, context: Context) -> None:
        self._context, self._options = context, context.options
        self.period = context.options.snapshot
        self._roster = Roster(context.track_ids, self.period)
        self._nursery = Nursery(context.options)
        self._trust = Trust(context.options.outlier_probability)
        self._headings = Headings(context.options.biased)
        self._roster.confirmed += map(self._nursery.resume, context.resumed)

    @property
    def idle(self) -> bool:
        """Whether there is no target."""
        return not (self._roster.confirmed or self._roster.tentative)

    def step(self, end: float, measurements: Sequence[Measurement]) -> Sequence[Estimate]:
        """Move the targets on, share out the bearings, and start, confirm and end tracks."""
        roster, bearings = self._roster, [m for m in measurements if isinstance(m, Bearing)]
        if self.idle and not bearings:  # frequencies alone start no track
            return []
        reported = len(bearings)
        bearings += [fainter_source(bearing) for bearing in bearings if bearing.fainter is not None]
        raw = Sightings.of(bearings, self._options.speed_of_sound, 3, epoch=end, origin=np.zeros(3))
        primary, dopplers = np.arange(len(bearings)) < reported, [m for m in measurements if isinstance(m, Doppler)]
        scan = Scan.of(bearings, dopplers, raw, primary, self._trust, self._headings, self.period)
        roster.expire(end)
        heard = end + (float(raw.heard.mean()) if bearings else -self.period / 2)
        for target in roster.confirmed + roster.tentative:
            target.belief.predict(max(heard - target.travel, target.belief.time + self.period / 10))
        explained, settled = self._follow_confirmed(scan, raw, primary)
        wanted = self._follow_tentative(scan, ~settled)
        self._start_tentative(scan, ~settled, primary & ~explained, wanted)
        roster.review()
        if self._headings.revise():
            for bias in self._headings.biases():
                self._context.observer.calibrated(bias)
        if bearings and not any(t.history and t.history[-1].shown for t in roster.confirmed):
            self._context.observer.refused("track", self._why_not(bearings[:reported]))
        return self._records()

    def finish(self) -> Sequence[Estimate]:
        """The smoothed tracks that were held back, and the nodes' offsets."""
        self._roster.ended += self._roster.confirmed
        self._roster.confirmed = []
        self._headings.revise(at_end=True)
        biases = self._headings.biases()
        if hidden := [bias.node for bias in biases if bias.bearing_sigma > REVEALED]:
            log.warning(
                "the geometry does not reveal the heading error of %s: that takes a source that moves among three or "
                "more nodes",
                ", ".join(hidden),
            )
        return [*self._records(), *(bias for bias in biases if bias.node not in hidden)]

    def _follow_confirmed(self, scan: Scan, raw: Sightings, primary: Mask) -> tuple[Mask, Mask]:
        """Gives the rows that confirmed tracks explain, and those that they hold beyond challenge."""
        targets = self._roster.confirmed
        candidates = prospects(targets, scan, self._options.max_range)
        chosen = assign(candidates, scan)
        variances = scan.sightings.sigmas**2 + merging_variances(candidates, chosen, scan)
        explained, settled = np.zeros(len(scan), bool), np.zeros(len(scan), bool)
        residuals, crowding = np.full(len(scan), np.inf), np.bincount(scan.slots)[scan.slots]
        for prospect in candidates:
            closer = np.abs(prospect.residuals) < np.abs(residuals[prospect.rows])
            residuals[prospect.rows[closer]] = prospect.residuals[closer]
        for target, prospect, mine in zip(targets, candidates, chosen, strict=True):
            rows = prospect.rows[mine]
            verdict = target.update(scan, rows, prospect.residuals[mine], variances[rows])
            take_stock(target, scan, verdict, prospect, self._options.smooth)
            # A poor fit says little about a node that offered other bearings too: the wrong one may have been chosen.
            choices = np.where(verdict.surprises > 4, crowding[rows], 1)
            self._trust.learn_scatter(rows, verdict.surprises, verdict.redundancy / choices**2)
            used = rows[verdict.used]
            residuals[rows], explained[used] = verdict.residuals, True
            # A track that fits badly, or rests on two nodes while others object, may be a ghost: it can be challenged.
            sound = target.strain < STRAINED and target.health >= 0
            settled[used] = sound and (len(used) > 2 or (len(used) == 2 and not target.objections))
        if self._headings.enabled:
            self._note_crossings(scan, raw, candidates, primary & ~explained)
        judged = np.isfinite(residuals) & primary
        helpful = np.bincount(scan.slots, explained)[scan.slots] > 0
        self._trust.learn_wildness(raw.angles.tolist(), explained, helpful, judged)
        records = [scan.records[row] for row in np.flatnonzero(judged).tolist()]
        report_verdicts(self._context.observer, records, residuals[judged], explained[judged])
        return explained, settled

    def _note_crossings(self, scan: Scan, raw: Sightings, candidates: list[Prospect], unexplained: Mask) -> None:
        """Give the heading solver each confirmed target's bearings, and the unexplained ones from as near."""
        for target, prospect in zip(self._roster.confirmed, candidates, strict=True):
            held, near = np.isin(prospect.rows, list(target.held)), prospect.rows[: 2 * len(target.held)]
            self._headings.note(raw, scan.sightings, prospect.rows[held], near[unexplained[near]], target.belief)

    def _follow_tentative(self, scan: Scan, free: Mask) -> list[frozenset[int]]:
        """Tentative targets are rival explanations, so each may have any free row. Gives the rows that each took."""
        targets = self._roster.tentative
        everything = prospects(targets, scan, self._options.max_range)
        for target, prospect in zip(targets, everything, strict=True):
            # A node's steady local source is no witness against a track that is passing through its direction.
            challenging = any(rival.number for rival in target.rivals)
            mine = likeliest(prospect, free & ~(challenging & (scan.local > scan.clutter)), scan)
            rows = prospect.rows[mine]
            verdict = target.update(scan, rows, prospect.residuals[mine], scan.sightings.sigmas[rows] ** 2)
            take_stock(target, scan, verdict, prospect, self._options.smooth)
        return [target.held for target in targets + self._roster.confirmed]

    def _start_tentative(self, scan: Scan, free: Mask, fresh: Mask, held: list[frozenset[int]]) -> None:
        room = self._nursery.room(len(self._roster.tentative), len(scan))
        for target, own, rows in self._nursery.spawn(scan, free, fresh, held, room):
            verdict = target.update(own, rows, np.zeros(len(rows)), own.sightings.sigmas[rows] ** 2)
            take_stock(target, own, verdict, prospects([target], own, np.inf)[0], self._options.smooth)
            target.held = frozenset(row for row in target.held if row < len(scan))
            self._roster.tentative.append(target)

    def _records(self) -> list[Estimate]:
        ended, self._roster.ended = self._roster.ended, []
        smooth, targets = self._options.smooth, ended + self._roster.confirmed
        return [record for target in targets for record in release(target, smooth=smooth, ended=target in ended)]

    def _why_not(self, bearings: list[Bearing]) -> NoEstimate:
        if self._roster.contested:
            return NoEstimate(
                "ambiguous", "the bearings cross in several places, and no other node tells which is real"
            )
        options = self._options
        try:
            mixture(Sightings.of(bearings[:_DIAGNOSED], options.speed_of_sound, options.dimensions), 1, options)
        except NoEstimate as why:
            return why
        return NoEstimate("unconfirmed", "a track must be borne out for a few snapshots before it is reported")
