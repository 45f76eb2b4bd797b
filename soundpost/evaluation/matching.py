"""Which estimate belongs to which source. docs/simulation.md states the rules."""

import itertools
import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import linear_sum_assignment

from soundpost.evaluation.claims import Claim
from soundpost.evaluation.truth import EDGE, TrueSource
from soundpost_common.acoustics import DEFAULT_SPEED_OF_SOUND
from soundpost_common.arrays import Floats

_EVENT_SLACK = 1.0  # seconds by which an event's time may be off, since people note them to the second
_LOYALTY = 0.1  # another track takes a source over only if it is nearer by twice this share of the gate


@dataclass(frozen=True)
class Match:
    """An estimate and the source that it is measured against. `near` means paired with it inside the gate."""

    claim: Claim
    source: TrueSource
    error: Floats
    near: bool = True
    speed_error: float = math.nan
    time_error: float = math.nan

    @property
    def distance(self) -> float:
        return math.hypot(*self.error[:2])


@dataclass(frozen=True)
class Matching:
    """The outcome for one kind of estimate. `period` is the usual time between a track's estimates."""

    kind: str
    estimates: int
    sources: Sequence[TrueSource]
    matches: Sequence[Match]
    false: int
    unscored: int = 0
    period: float | None = None


def match(kind: str, claims: Sequence[Claim], truth: Sequence[TrueSource], gate: float) -> Matching:
    """Pair the estimates of one kind with the sources that such estimates are about."""
    paths = [source for source in truth if not source.is_event]
    if kind == "event":
        return _match_once(kind, claims, [source for source in truth if source.is_event], gate)
    if kind == "source":
        latest = {claim.track or index: claim for index, claim in enumerate(claims)}
        still = [source for source in paths if source.is_still] or [source for source in truth if source.is_event]
        return _match_once(kind, list(latest.values()), still, gate)
    return _match_moving(kind, claims, paths, gate)


def _pairs(distances: Floats, gate: float) -> list[tuple[int, int]]:
    """As many pairs within the gate as can be, with the least total distance. NaN bars a pair."""
    allowed = distances <= gate
    rows, columns = np.flatnonzero(allowed.any(1)), np.flatnonzero(allowed.any(0))
    costs = np.where(allowed, distances, gate * (len(distances) + 1))[np.ix_(rows, columns)]
    chosen = ((rows[row], columns[column]) for row, column in zip(*linear_sum_assignment(costs), strict=True))
    return [(int(row), int(column)) for row, column in chosen if allowed[row, column]]


def _match_once(kind: str, claims: Sequence[Claim], sources: Sequence[TrueSource], gate: float) -> Matching:
    """Events and still sources: one estimate for each, and the rest are false."""
    slack = _EVENT_SLACK + gate / DEFAULT_SPEED_OF_SOUND
    places = np.array([source.positions[0] for source in sources]).reshape(-1, 3)
    times = np.array([source.times[0] for source in sources])
    distances = np.full((len(claims), len(sources)), math.nan, np.float32)
    for row, claim in zip(distances, claims, strict=True):
        row[:] = np.linalg.norm(places[:, :2] - claim.position[:2], axis=1)
        if kind == "event":  # the rounds of a burst come from one place, so their times must pair them
            late = abs(times - claim.time)
            row[:] = np.where((row <= gate) & (late <= slack), (row + gate * (late / slack) ** 0.5) / 2, math.nan)
    matches = [
        Match(
            claims[row],
            sources[column],
            claims[row].position - places[column],
            time_error=claims[row].time - times[column] if kind == "event" else math.nan,
        )
        for row, column in _pairs(distances, gate)
    ]
    return Matching(kind, len(claims), sources, matches, len(claims) - len(matches))


def _match_moving(kind: str, claims: Sequence[Claim], sources: Sequence[TrueSource], gate: float) -> Matching:
    """Tracks, fixes and passes, against where each source was at their times."""
    timed = sorted((claim for claim in claims if not math.isnan(claim.time)), key=lambda claim: claim.time)
    options, scored = _options(timed, sources, gate)
    period = _period(timed) if kind != "pass" else None
    paired = _pair_in_turn(timed, options, scored, period or _EVENT_SLACK, gate)
    tracks: dict[object, list[int]] = defaultdict(list)
    for row in scored:
        tracks[row if timed[row].track is None else timed[row].track].append(row)
    matches, false = [], 0
    for rows in tracks.values():
        hits = sum(row in paired for row in rows)
        if kind == "fix" and not hits and options[rows[0]]:
            matches.append(min(options[rows[0]].values(), key=lambda option: option.distance))
        elif 2 * hits < len(rows):
            false += 1
        else:
            matches += _along(rows, paired, options)
    matches.sort(key=lambda found: found.claim.time)
    return Matching(kind, len(claims), sources, matches, false, len(claims) - len(scored), period)


def _options(
    claims: Sequence[Claim], sources: Sequence[TrueSource], gate: float
) -> tuple[list[dict[int, Match]], list[int]]:
    """Each claim against every source whose place is then known, by its number; and the claims that can be scored."""
    times = np.array([claim.time for claim in claims])
    options: list[dict[int, Match]] = [{} for _ in claims]
    known = np.ones(len(claims), bool)
    if sources:
        first, last = min(source.times[0] for source in sources), max(source.times[-1] for source in sources)
        known = (times >= first - EDGE) & (times <= last + EDGE)
    for number, source in enumerate(sources):
        rows = np.flatnonzero(source.spans(times))
        for row, place, speed in zip(rows.tolist(), *source.at(times[rows]), strict=True):
            if math.isnan(speed):
                known[row] = False  # in a gap of the log, an estimate is neither right nor wrong
            else:
                claim = claims[row]
                options[row][number] = Match(claim, source, claim.position - place, False, claim.speed - speed)
    near = [any(each.distance <= gate for each in own.values()) for own in options]
    return options, [row for row in range(len(claims)) if known[row] or near[row]]


def _along(rows: Sequence[int], paired: dict[int, int], options: Sequence[dict[int, Match]]) -> Iterator[Match]:
    """The matches of a true track. Where it strays, it still counts against the source that it last followed."""
    number = next(paired[row] for row in rows if row in paired)
    for row in rows:
        number = paired.get(row, number)
        if option := options[row].get(number):
            yield replace(option, near=row in paired)


def _pair_in_turn(
    claims: Sequence[Claim], options: Sequence[dict[int, Match]], rows: Sequence[int], period: float, gate: float
) -> dict[int, int]:
    """The source of each estimate that has one. Within a period, tracks compete for the sources.

    A track that had a source keeps it unless another is clearly nearer, so that two tracks on one source give one
    true track and one false, and not two that are half right.
    """
    turns: dict[float, dict[object, list[int]]] = defaultdict(lambda: defaultdict(list))
    for row in rows:
        claim = claims[row]
        if claim.track is None:
            turns[claim.time][row].append(row)
        else:
            turns[round((claim.time - claims[0].time) / period)][claim.track].append(row)
    paired: dict[int, int] = {}
    last: dict[int, object] = {}
    for turn in turns.values():
        names = list(turn)
        numbers = list({number for own in turn.values() for number in options[own[0]]})
        distances = np.full((len(names), len(numbers)), math.nan)
        for (place, name), (column, number) in itertools.product(enumerate(names), enumerate(numbers)):
            if (option := options[turn[name][0]].get(number)) and option.distance <= gate:
                distances[place, column] = option.distance / 2 + (last.get(number) != name) * gate * _LOYALTY
        for place, column in _pairs(distances, gate):
            number = numbers[column]
            last[number] = names[place]
            paired |= {row: number for row in turn[names[place]] if number in options[row]}
    return paired


def _period(claims: Sequence[Claim]) -> float:
    times: dict[str | None, list[float]] = defaultdict(list)
    for claim in claims:
        times[claim.track].append(claim.time)
    steps = [step for own in times.values() for step in np.diff(own) if step > 0]
    return float(np.median(steps)) if steps else 1.0
