"""The account that is kept of a target: who bore it out in each step, and which of its states are reported."""

from dataclasses import replace

import numpy as np

from soundpost_common.arrays import Ints
from soundpost_common.records import Track
from soundpost_fusion.tracking.auto.association import Prospect
from soundpost_fusion.tracking.auto.scan import Scan
from soundpost_fusion.tracking.auto.smoothing import Moment, smoothed
from soundpost_fusion.tracking.auto.target import MOST_BEARINGS, STRAINED, Target, Verdict
from soundpost_fusion.tracking.report import track_record

_EARSHOT = 1.5  # a node up to this many times farther than a target's supporters should hear it too
_TOGETHER = 2.2  # steps within which two nodes must support a target to place it
_SHOWN_COASTING = 3.0  # seconds without any bearing for which a track is still reported
_HINDSIGHT = 0.5  # of a snapshot: a track is reported for the snapshot's start, since its newest end is its least sure
_TOLL = 1.8  # minus the log of the chance that a node in earshot reports only something else
_BEYOND_CHANCE = 8  # nodes: fewer may line up on a ghost, or on a first crossing to which another objects
_BACKLOG = 5  # steps from before its confirmation that a track reports
_HEALTH = 5.0  # about one snapshot's evidence from three nodes
_VAGUE = 0.35  # a position this uncertain, against its range, is not reported
_SMOOTHING_SPAN = 300  # steps of future that a smoothed estimate has at least


def take_stock(target: Target, scan: Scan, verdict: Verdict, prospect: Prospect, smooth: bool) -> None:
    """Count who supported a target and who objected, and add its state to its history."""
    now, names, used = scan.sightings.epoch, scan.sightings.nodes, verdict.rows[verdict.used]
    nodes = set(names[used].tolist())
    reach = target.travel * scan.sightings.speed_of_sound
    rejected = _objectors(scan, prospect, used, reach) - nodes
    target.held, target.slots = frozenset(used.tolist()), frozenset(scan.slots[used].tolist())
    target.steps += 1
    target.credit(-_TOLL * min(len(rejected), MOST_BEARINGS))  # no more objectors count than supporters
    target.health = min(max(target.health, -_HEALTH), _HEALTH)
    target.heard_by = {n: t for n, t in target.heard_by.items() if now - t < _TOGETHER * scan.snapshot}
    target.heard_by |= dict.fromkeys(nodes, now)
    if len(target.heard_by) > 1 and nodes and target.health >= 0:
        target.fixed = now
    if nodes or rejected:
        silent = len(target.heard_by.keys() - set(names[prospect.rows].tolist())) if len(nodes) == 1 else 0
        target.support.append(
            (float(verdict.votes.sum()) * len(nodes) / max(len(used), 1) + min(silent, 1), len(rejected))
        )
    doubtful = target.strain >= STRAINED and len(nodes) < _BEYOND_CHANCE and 2 * scan.crowded[used].sum() > len(used)
    target.doubted = target.doubted + 1 if doubtful else 0
    moment = Moment.of(target.belief, (tuple(sorted(nodes)), tuple(sorted(rejected))))
    sharp = moment.cov[0, 0] + moment.cov[1, 1] < (_VAGUE * reach) ** 2
    recent = bool(nodes) or now - target.fixed <= max(_SHOWN_COASTING, scan.snapshot)
    disputed = target.steps == 1 and bool(rejected) and len(nodes) < _BEYOND_CHANCE
    borne_out = target.health >= 0 and not (disputed or target.suspect)
    hindsight = 0.0 if smooth else _HINDSIGHT * scan.snapshot * min(target.steps - 1, 3) / 3
    kept = target.history if target.number else target.history[-_BACKLOG:]
    target.history = [*kept, replace(moment, shown=bool(sharp and recent and borne_out), hindsight=hindsight)]


def release(target: Target, *, smooth: bool, ended: bool) -> list[Track]:
    """The records of a confirmed target's history, but for what smoothing must still hold back."""
    assert target.number is not None
    keep = _SMOOTHING_SPAN if smooth and not ended else 0
    if len(target.history) <= 2 * keep:
        return []
    moments = smoothed(target.history)  # live, only the steps before confirmation have a future to use
    done = len(moments) - keep
    target.history = target.history[done:]
    return [track_record(target.number, *m.reported(), "auto", m.nodes) for m in moments[:done] if m.shown]


def _objectors(scan: Scan, prospect: Prospect, used: Ints, reach: float) -> set[str]:
    """The nodes that reported something, and are near enough to have heard the target."""
    mine = np.zeros(len(scan), bool)
    mine[used] = True
    farthest = prospect.distances[mine[prospect.rows]].max(initial=0) or reach
    return set(scan.sightings.nodes[prospect.rows[prospect.distances <= _EARSHOT * min(farthest, 2 * reach)]].tolist())
