"""Figures of merit, for each kind of estimate and each source."""

import itertools
import logging
import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from soundpost.evaluation.claims import Claim, claims_of, implied_frame, read_claims
from soundpost.evaluation.matching import Match, Matching, match
from soundpost.evaluation.truth import TrueSource, true_sources
from soundpost_common.ellipse import CHI_SQUARE_95
from soundpost_common.errors import InputError
from soundpost_common.records import Estimate
from soundpost_common.site import Site, as_site
from soundpost_common.tables.paths import read_path
from soundpost_common.times import format_time

log = logging.getLogger(__name__)

DEFAULT_GATE = 50.0
_NEAR_IN_TIME = 2.0  # seconds by which all estimates may miss the truth before its time zone is doubted
_JITTER = 1.5  # periods between two estimates that are not yet a gap


@dataclass(frozen=True, kw_only=True)
class Score:
    """How one kind of estimate did, over all sources or for one. What cannot be worked out is None.

    Attributes:
        scored: how many estimates the errors are taken over.
        rmse: metres on the ground, as are `median`, `worst` and the biases, which are estimate minus truth.
        coverage: the share of the time that was followed; of events, passes and still sources, the share found.
        inside_95: the share of scored estimates whose 95% ellipse holds the truth.
        switches: how often a source went from one track id to another.
        false: tracks, events, passes or still sources that belong to no source.
        unscored: estimates at times for which there is no truth.
    """

    kind: str
    source: str | None = None
    estimates: int | None = None
    scored: int
    rmse: float | None = None
    median: float | None = None
    worst: float | None = None
    bias_east: float | None = None
    bias_north: float | None = None
    up_rmse: float | None = None
    speed_rmse: float | None = None
    time_rmse: float | None = None
    coverage: float | None = None
    inside_95: float | None = None
    switches: int | None = None
    false: int | None = None
    unscored: int | None = None


def evaluate(
    estimates: Iterable[Estimate] | Path | str,
    truth: Path | str,
    *,
    site: Site | Path | str | None = None,
    gate: float = DEFAULT_GATE,
    events: bool = False,
) -> list[Score]:
    """Score estimates against the truth: a `Score` for each kind, followed by one for each source if there are several.

    Args:
        estimates: records, or a file of them as JSON lines, CSV or GeoJSON.
        truth: a CSV or GPX file. A source with a single row is an event.
        site: gives the origin and time zone for the truth. By default the origin is worked out from the estimates.
        gate: metres within which an estimate belongs to a source.
        events: take every row of the truth as an event.
    """
    site = None if site is None else as_site(site)
    zone = site.timezone if site else None
    claims = read_claims(Path(estimates), zone) if isinstance(estimates, Path | str) else claims_of(estimates)
    return [score for found in compare(claims, Path(truth), site, gate, events=events) for score in scores_of(found)]


def compare(
    claims: Sequence[Claim],
    truth: Path,
    site: Site | None,
    gate: float,
    *,
    events: bool,
    span: tuple[float, float] = (-math.inf, math.inf),
) -> list[Matching]:
    """Match each kind that was estimated, and each that the truth calls for within `span` but was not."""
    if not 0 < gate < 1e8:
        raise InputError(f"The gate must be a positive number of metres, not {gate}.")
    waypoints = read_path(truth, site.frame if site else implied_frame(claims), site.timezone if site else None)
    kinds = {claim.kind for claim in claims}
    events = events or (kinds == {"event"} and not any(waypoints.sources))
    whole = true_sources(waypoints, events=events, where=str(truth))
    sources = [part for source in whole if (part := source.within(*span))]
    if any(source.is_event for source in sources) and "source" not in kinds:
        kinds.add("event")
    if not all(source.is_event for source in sources) and kinds <= {"event"}:
        kinds.add("track")
    times = [claim.time for claim in claims if not math.isnan(claim.time)]
    first, last = waypoints.times[0], waypoints.times[-1]
    if times and kinds != {"source"} and (max(times) < first - _NEAR_IN_TIME or min(times) > last + _NEAR_IN_TIME):
        spans = map(format_time, (first, last, min(times), max(times)))
        log.warning("%s runs from %s to %s, but the estimates from %s to %s. Check its time zone.", truth, *spans)
    return [
        match(kind, [claim for claim in claims if claim.kind == kind], sources, gate)
        for kind in ("track", "fix", "source", "pass", "event")
        if kind in kinds
    ]


def scores_of(found: Matching) -> list[Score]:
    """The score of all sources together, then of each. Events are too many to list."""
    whole = _score(found, found.sources)
    scores = [replace(whole, estimates=found.estimates, false=found.false, unscored=found.unscored)]
    if len(found.sources) > 1 and found.kind != "event":
        scores += [replace(_score(found, [source]), source=source.name) for source in found.sources]
    return scores


def _score(found: Matching, sources: Sequence[TrueSource]) -> Score:
    matches: dict[int, list[Match]] = {id(source): [] for source in sources}
    for each in found.matches:
        matches.get(id(each.source), []).append(each)
    near = [[each for each in own if each.near] for own in matches.values()]
    if found.period is None:
        followed, total = float(sum(map(bool, near))), float(len(sources))
    else:
        followed = sum(_followed(own, found.period) for own in near)
        total = sum(source.duration for source in sources)
    scored = [each for own in matches.values() for each in own]
    score = Score(kind=found.kind, scored=len(scored), coverage=followed / total if total else None)
    if not scored:
        return score
    errors, distances = np.array([each.error for each in scored]), [each.distance for each in scored]
    inside = [_inside(each) for each in scored if each.claim.cov is not None]
    switches = sum(a.claim.track != b.claim.track for own in near for a, b in itertools.pairwise(own))
    return replace(
        score,
        rmse=_rms(distances),
        median=float(np.median(distances)),
        worst=max(distances),
        bias_east=float(errors[:, 0].mean()),
        bias_north=float(errors[:, 1].mean()),
        up_rmse=_rms(errors[:, 2]),
        speed_rmse=_rms(each.speed_error for each in scored),
        time_rmse=_rms(each.time_error for each in scored),
        inside_95=sum(inside) / len(inside) if inside else None,
        switches=switches if found.kind == "track" else None,
    )


def _followed(matches: Sequence[Match], period: float) -> float:
    """Each estimate stands for one period, and a little jitter between two leaves no gap."""
    if not matches:
        return 0.0
    steps = np.diff([each.claim.time for each in matches])
    return min(float(np.where(steps <= _JITTER * period, steps, period).sum()) + period, matches[0].source.duration)


def _inside(found: Match) -> bool:
    """e' C^-1 e <= chi^2, multiplied through by the determinant so that a singular C needs no special case."""
    assert found.claim.cov is not None
    (east_variance, shared), (_, north_variance) = found.claim.cov
    east, north = found.error[:2]
    spread = east**2 * north_variance - 2 * east * north * shared + north**2 * east_variance
    return bool(0 <= spread < CHI_SQUARE_95 * (east_variance * north_variance - shared**2))


def _rms(values: Iterable[float]) -> float | None:
    squares = [value**2 for value in values if not math.isnan(value)]
    return math.sqrt(sum(squares) / len(squares)) if squares else None
