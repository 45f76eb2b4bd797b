"""One step of the default tracker, from a snapshot's bearings to track records."""

import logging
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from soundpost_common.arrays import Ints, Mask
from soundpost_common.errors import NoEstimate
from soundpost_common.records import Bearing, Doppler, Estimate, Measurement
from soundpost_fusion.estimators.bearings.headings import REVEALED
from soundpost_fusion.estimators.bearings.mixture import mixture
from soundpost_fusion.estimators.bearings.sightings import Sightings
from soundpost_fusion.tracking.auto.association import Prospect, assign, likeliest, merging_variances, prospects
from soundpost_fusion.tracking.auto.births import Nursery
from soundpost_fusion.tracking.auto.headings import Headings
from soundpost_fusion.tracking.auto.roster import Roster
from soundpost_fusion.tracking.auto.scan import Scan
from soundpost_fusion.tracking.auto.smoothing import Moment, smoothed
from soundpost_fusion.tracking.auto.target import Target, Verdict
from soundpost_fusion.tracking.auto.trust import Trust
from soundpost_fusion.tracking.report import report_verdicts, track_record
from soundpost_fusion.tracking.stage import Context

log = logging.getLogger(__name__)

_EARSHOT = 1.5  # a node up to this many times farther than a target's supporters should hear it too
_TOGETHER = 2.2  # steps within which two nodes must support a target to place it
_SHOWN_COASTING = 3.0  # seconds without any bearing for which a track is still reported
_HINDSIGHT = 0.5  # of a snapshot: a track is reported for the snapshot's start, since its newest end is its least sure
_TOLL = 1.2  # minus the log of the chance that a node in earshot reports only something else
_BACKLOG = 5  # steps from before its confirmation that a track reports
_STRAINED = 2.5
_OUTVOTED = 4  # among this many times more objectors, a target's supporters may have lined up by chance
_VAGUE = 0.35  # a position this uncertain, against its range, is not reported
_SMOOTHING_SPAN = 300  # steps of future that a smoothed estimate has at least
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
        reported = len(bearings)
        bearings += [_fainter(bearing) for bearing in bearings if bearing.fainter is not None]
        raw = Sightings.of(bearings, self._options.speed_of_sound, 3, epoch=end, origin=np.zeros(3))
        scan = Scan.of(
            bearings, [m for m in measurements if isinstance(m, Doppler)], raw, self._trust, self._headings, self.period
        )
        roster.expire(end)
        heard = end + (float(raw.heard.mean()) if bearings else -self.period / 2)
        for target in roster.confirmed + roster.tentative:
            target.belief.predict(max(heard - target.travel, target.belief.time + self.period / 10))
        explained, settled = self._follow_confirmed(scan, raw, primary := np.arange(len(scan)) < reported)
        wanted = self._follow_tentative(scan, ~settled)
        room = self._nursery.room(len(roster.tentative), len(scan))
        for target, own, rows in self._nursery.spawn(scan, ~settled, primary & ~explained, wanted, room):
            verdict = target.update(own, rows, np.zeros(len(rows)), own.sightings.sigmas[rows] ** 2)
            self._take_stock(target, own, verdict, prospects([target], own, np.inf)[0])
            target.held = frozenset(row for row in target.held if row < len(scan))
            roster.tentative.append(target)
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
        self._headings.revise(finally_=True)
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
            self._take_stock(target, scan, verdict, prospect)
            # A poor fit says little about a node that offered other bearings too: the wrong one may have been chosen.
            choices = np.where(verdict.surprises > 4, crowding[rows], 1)
            self._trust.learn_scatter(rows, verdict.surprises, verdict.redundancy / choices**2)
            used, belief = rows[verdict.used], target.belief
            residuals[rows], explained[used] = verdict.residuals, True
            # A track that fits badly, or rests on two nodes while others object, may be a ghost: it can be challenged.
            settled[used] = target.strain < _STRAINED and (len(used) > 2 or (len(used) == 2 and not target.objections))
            self._headings.note(raw, scan.sightings, used, belief.motion(belief.chances @ belief.means), belief.time)
        judged = np.isfinite(residuals) & primary
        helpful = np.bincount(scan.slots, explained)[scan.slots] > 0
        self._trust.learn_wildness(raw.angles.tolist(), explained, helpful, judged)
        records = [scan.records[row] for row in np.flatnonzero(judged).tolist()]
        report_verdicts(self._context.observer, records, residuals[judged], explained[judged])
        return explained, settled

    def _follow_tentative(self, scan: Scan, free: Mask) -> list[frozenset[int]]:
        """Tentative targets are rival explanations, so each may have any free row. Gives the rows that each took."""
        targets = self._roster.tentative
        everything = prospects(targets, scan, self._options.max_range)
        for target, prospect in zip(targets, everything, strict=True):
            mine = likeliest(prospect, free, scan)
            rows = prospect.rows[mine]
            verdict = target.update(scan, rows, prospect.residuals[mine], scan.sightings.sigmas[rows] ** 2)
            self._take_stock(target, scan, verdict, prospect)
        return [target.held for target in targets + self._roster.confirmed]

    def _take_stock(self, target: Target, scan: Scan, verdict: Verdict, prospect: Prospect) -> None:
        """Count who supported a target and who objected, and add its state to its history."""
        now, names, used = scan.sightings.epoch, scan.sightings.nodes, verdict.rows[verdict.used]
        nodes = set(names[used].tolist())
        reach = target.travel * self._options.speed_of_sound
        rejected = _objectors(scan, prospect, used, reach) - nodes
        target.held, target.slots = frozenset(used.tolist()), frozenset(scan.slots[used].tolist())
        target.steps += 1
        target.score -= _TOLL * len(rejected)
        target.heard_by = {n: t for n, t in target.heard_by.items() if now - t < _TOGETHER * self.period}
        target.heard_by |= dict.fromkeys(nodes, now)
        if len(target.heard_by) > 1 and len(nodes) > len(rejected) // _OUTVOTED:
            target.fixed = now
        if nodes or rejected:
            silent = len(target.heard_by.keys() - set(names[prospect.rows].tolist())) if len(nodes) == 1 else 0
            target.support.append(
                (float(verdict.votes.sum()) * len(nodes) / max(len(used), 1) + min(silent, 1), len(rejected))
            )
        moment = Moment.of(target.belief, (tuple(sorted(nodes)), tuple(sorted(rejected))))
        sharp = moment.cov[0, 0] + moment.cov[1, 1] < (_VAGUE * reach) ** 2
        recent = len(nodes) > len(rejected) // _OUTVOTED or now - target.fixed <= max(_SHOWN_COASTING, self.period)
        hindsight = 0.0 if self._options.smooth else _HINDSIGHT * self.period * min(target.steps - 1, 3) / 3
        kept = target.history if target.number else target.history[-_BACKLOG:]
        target.history = [*kept, replace(moment, shown=bool(sharp and recent), hindsight=hindsight)]

    def _records(self) -> list[Estimate]:
        records: list[Estimate] = []
        ended, self._roster.ended = self._roster.ended, []
        for target in ended + self._roster.confirmed:
            moments, keep = target.history, 0
            if self._options.smooth:
                keep = 0 if target in ended else _SMOOTHING_SPAN
                if len(moments) <= 2 * keep:
                    continue
                moments = smoothed(moments)
            done = len(moments) - keep
            target.history = target.history[done:]
            assert target.number is not None
            records += [track_record(target.number, *m.reported(), "auto", m.nodes) for m in moments[:done] if m.shown]
        return records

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


def _objectors(scan: Scan, prospect: Prospect, used: Ints, reach: float) -> set[str]:
    """The nodes that reported something, and are near enough to have heard the target."""
    mine = np.zeros(len(scan), bool)
    mine[used] = True
    farthest = prospect.distances[mine[prospect.rows]].max(initial=0) or reach
    return set(scan.sightings.nodes[prospect.rows[prospect.distances <= _EARSHOT * min(farthest, 2 * reach)]].tolist())


def _fainter(bearing: Bearing) -> Bearing:
    """The second source that a node heard, as a bearing of its own. It may support a track, but not start one."""
    assert bearing.fainter is not None
    return Bearing(
        node=bearing.node,
        time=bearing.time,
        east=bearing.east,
        north=bearing.north,
        up=bearing.up,
        bearing=bearing.fainter,
        sigma=bearing.fainter_sigma,
        systematic=bearing.systematic,
    )
