"""A report's tables, as rows of text with the header first."""

import math
from collections import Counter
from collections.abc import Iterator

import numpy as np

from soundpost.reporting.clock import TimeAxis
from soundpost.reporting.run import RESIDUAL_UNITS, Run
from soundpost_common.ellipse import radius_95
from soundpost_common.records import Bias, Enter, Flyby, Located, Pass

Rows = list[list[str]]

_MAD_TO_SIGMA = 1.4826
_KM_PER_HOUR = 3.6  # in 1 m/s


def findings(run: Run, clock: TimeAxis) -> dict[str, Rows]:
    """A table for each kind of thing that was found, by its title."""
    place = _PlaceColumns(run)
    tables = {
        "Tracks": list(_tracks(run, clock)),
        "Events": list(_events(run, clock, place)),
        "Still sources": list(_sources(run, place)),
        "Passes": list(_passes(run, clock, place)),
        "Flybys": list(_flybys(run, clock)),
        "Zones": list(_zones(run)),
        "Heading errors": list(_heading_errors(run)),
    }
    return {title: rows for title, rows in tables.items() if len(rows) > 1}


def nodes(run: Run) -> Rows:
    """What each node measured, and how well that fitted."""
    rows = [["Node", "Measures", "Count", "Used", "Rejected", "Median residual", "Spread"]]
    for node in dict.fromkeys([*(node.id for node in run.site.nodes), *(node for node, _ in run.sample)]):
        kinds = [kind for kind in RESIDUAL_UNITS if (node, kind) in run.sample]
        if not kinds:
            rows.append([node, "nothing", "0", "", "", "", ""])
        for kind in kinds:
            used, rejected, unjudged = (run.counts[node, kind, verdict] for verdict in (True, False, None))
            counts = (f"{count:,}" for count in (used + rejected + unjudged, used, rejected))
            rows.append([node, kind, *counts, *_fit(run, node, kind)])
    return rows


def _fit(run: Run, node: str, kind: str) -> list[str]:
    """The median residual and the spread, which is robust, so that wild values do not swell it."""
    unit, scale = RESIDUAL_UNITS[kind]
    values = np.array([scale * each.residual for each in run.sample[node, kind] if each.residual is not None])
    if not len(values):
        return ["", ""]
    middle, ending = np.median(values), unit if unit == "°" else f" {unit}"
    return [f"{middle:+z.2f}{ending}", f"{_MAD_TO_SIGMA * np.median(abs(values - middle)):.2f}{ending}"]


class _PlaceColumns:
    """The columns that all located things end with. Heights and degrees are among them only if the run has any."""

    def __init__(self, run: Run) -> None:
        self._frame = run.site.frame
        self._heights = any(isinstance(each, Located) and each.up is not None for each in run.estimates)
        up, globe = ["Up (m)"] * self._heights, ["Latitude", "Longitude"] * bool(self._frame)
        self.header = ["East (m)", "North (m)", *up, *globe, "95% (m)", "Nodes"]

    def cells(self, estimate: Located) -> list[str]:
        globe = self._frame.to_globe(estimate.east, estimate.north) if self._frame else ()
        mirror = "" if estimate.mirror is None else f", or at {estimate.mirror[0]:z.0f}, {estimate.mirror[1]:z.0f}"
        return [
            f"{estimate.east:z.1f}",
            f"{estimate.north:z.1f}",
            *["" if estimate.up is None else f"{estimate.up:z.1f}"] * self._heights,
            *(f"{degrees:.6f}" for degrees in globe),
            f"{radius_95(estimate.cov):.1f}{mirror}",
            str(len(estimate.nodes)),
        ]


def _tracks(run: Run, clock: TimeAxis) -> Iterator[list[str]]:
    yield ["Track", "From", "Lasted (s)", "Travelled (m)", "Median speed (km/h)", "Median 95% (m)"]
    for number, track in run.tracks().items():
        seconds = (track[-1].time or 0) - (track[0].time or 0)
        speeds = [math.hypot(each.v_east, each.v_north) for each in track]
        radius = np.median([radius_95(each.cov) for each in track])
        figures = [f"{seconds:.0f}", f"{np.mean(speeds) * seconds:.0f}", _speed(float(np.median(speeds)))]
        yield [str(number), _when(track[0].time, clock), *figures, f"{radius:.1f}"]


def _events(run: Run, clock: TimeAxis, place: _PlaceColumns) -> Iterator[list[str]]:
    yield ["Time", *place.header]
    for event in run.located("event"):
        yield [_when(event.time, clock), *place.cells(event)]


def _sources(run: Run, place: _PlaceColumns) -> Iterator[list[str]]:
    yield ["Source", *place.header]
    for source in run.sources():
        yield [str(source.track), *place.cells(source)]


def _passes(run: Run, clock: TimeAxis, place: _PlaceColumns) -> Iterator[list[str]]:
    yield ["Time", "Speed (km/h)", "Course (°)", *place.header]
    for each in run.estimates:
        if isinstance(each, Pass):
            yield [_when(each.time, clock), _speed(each.speed), f"{each.course:.0f}", *place.cells(each)]


def _flybys(run: Run, clock: TimeAxis) -> Iterator[list[str]]:
    yield ["Time", "Node", "Speed (km/h)", "Distance (m)"]
    for each in run.estimates:
        if isinstance(each, Flyby):
            yield [_when(each.time, clock), each.node, _speed(each.speed), f"{each.distance:.0f}"]


def _zones(run: Run) -> Iterator[list[str]]:
    yield ["Zone", "Entries"]
    entries = Counter(each.zone for each in run.estimates if isinstance(each, Enter))
    for zone in run.site.zones:
        yield [zone.name, str(entries[zone.name])]


def _heading_errors(run: Run) -> Iterator[list[str]]:
    yield ["Node", "Measured minus true (°)", "Sigma (°)"]
    for bias in {each.node: each for each in run.estimates if isinstance(each, Bias)}.values():
        yield [bias.node, f"{bias.bearing:+z.2f}", f"{bias.bearing_sigma:.2f}"]


def _speed(metres_a_second: float) -> str:
    return f"{_KM_PER_HOUR * metres_a_second:.0f}"


def _when(time: float | None, clock: TimeAxis) -> str:
    """To a hundredth of a second. The nudge keeps a float just under one from being cut to the hundredth below."""
    return "" if time is None else clock.text(round(time, 2) + 1e-4, "%Y-%m-%d %H:%M:%S.%f")[:-4]
