"""A report's tables, as rows of text with the header first."""

import math

import numpy as np

from soundpost.reporting.plots import RESIDUAL_UNITS, TimeAxis, located, tracks_of
from soundpost.reporting.run import Run
from soundpost_common.ellipse import radius_95
from soundpost_common.records import Bias, Enter, Flyby, Located, Pass

Rows = list[list[str]]

_MAD_TO_SIGMA = 1.4826


def findings(run: Run, clock: TimeAxis) -> dict[str, Rows]:
    """A table for each kind of thing that was found, by its title."""
    heights = any(isinstance(each, Located) and each.up is not None for each in run.estimates)
    place = ["East (m)", "North (m)", *["Up (m)"] * heights, *["Latitude", "Longitude"] * bool(run.site.frame)]
    place += ["95% (m)", "Nodes"]
    tables = {
        "Tracks": _tracks(run, clock),
        "Events": [
            ["Time", *place],
            *([_when(each.time, clock), *_place(run, each, heights)] for each in located(run, "event")),
        ],
        "Still sources": [["Source", *place]]
        + [[str(getattr(each, "track", "")), *_place(run, each, heights)] for each in located(run, "source")],
        "Passes": [["Time", "Speed (km/h)", "Course (°)", *place]]
        + [
            [_when(each.time, clock), f"{3.6 * each.speed:.0f}", f"{each.course:.0f}", *_place(run, each, heights)]
            for each in run.estimates
            if isinstance(each, Pass)
        ],
        "Flybys": [["Time", "Node", "Speed (km/h)", "Distance (m)"]]
        + [
            [_when(each.time, clock), each.node, f"{3.6 * each.speed:.0f}", f"{each.distance:.0f}"]
            for each in run.estimates
            if isinstance(each, Flyby)
        ],
        "Zones": [["Zone", "Entries"]]
        + [
            [zone.name, str(sum(isinstance(each, Enter) and each.zone == zone.name for each in run.estimates))]
            for zone in run.site.zones
        ],
        "Heading errors": [["Node", "Measured minus true (°)", "Sigma (°)"]]
        + [
            [bias.node, f"{bias.bearing:+z.2f}", f"{bias.bearing_sigma:.2f}"]
            for bias in {each.node: each for each in run.estimates if isinstance(each, Bias)}.values()
        ],
    }
    return {title: rows for title, rows in tables.items() if len(rows) > 1}


def nodes(run: Run) -> Rows:
    """What each node measured, and how well that fitted. The spread is robust, so wild values do not swell it."""
    rows = [["Node", "Measures", "Count", "Used", "Rejected", "Median residual", "Spread"]]
    for node in dict.fromkeys([*(node.id for node in run.site.nodes), *(node for node, _ in run.sample)]):
        kinds = [kind for kind in RESIDUAL_UNITS if (node, kind) in run.sample]
        rows += [] if kinds else [[node, "nothing", "0", "", "", "", ""]]
        for kind in kinds:
            unit, scale = RESIDUAL_UNITS[kind]
            used, rejected, unjudged = (run.counts[node, kind, verdict] for verdict in (True, False, None))
            fit = ["", ""]
            if values := [scale * each.residual for each in run.sample[node, kind] if each.residual is not None]:
                middle = np.median(values)
                fit = [
                    f"{middle:+z.2f} {unit}",
                    f"{_MAD_TO_SIGMA * np.median(abs(np.array(values) - middle)):.2f} {unit}",
                ]
            counts = (f"{count:,}" for count in (used + rejected + unjudged, used, rejected))
            rows.append([node, kind, *counts, *(text.replace(" °", "°") for text in fit)])
    return rows


def _tracks(run: Run, clock: TimeAxis) -> Rows:
    rows = [["Track", "From", "Lasted (s)", "Travelled (m)", "Median speed (km/h)", "Median 95% (m)"]]
    for number, track in tracks_of(run).items():
        seconds = (track[-1].time or 0) - (track[0].time or 0)
        speeds = [math.hypot(each.v_east, each.v_north) for each in track]
        radius = np.median([radius_95(each.cov) for each in track])
        figures = [f"{seconds:.0f}", f"{np.mean(speeds) * seconds:.0f}", f"{3.6 * np.median(speeds):.0f}"]
        rows.append([str(number), _when(track[0].time, clock), *figures, f"{radius:.1f}"])
    return rows


def _when(time: float | None, clock: TimeAxis) -> str:
    return "" if time is None else clock.text(round(time, 2) + 1e-4, "%Y-%m-%d %H:%M:%S.%f")[:-4]


def _place(run: Run, estimate: Located, heights: bool) -> list[str]:
    globe = run.site.frame.to_globe(estimate.east, estimate.north) if run.site.frame else ()
    mirror = "" if estimate.mirror is None else f", or at {estimate.mirror[0]:z.0f}, {estimate.mirror[1]:z.0f}"
    return [
        f"{estimate.east:z.1f}",
        f"{estimate.north:z.1f}",
        *["" if estimate.up is None else f"{estimate.up:z.1f}"] * heights,
        *(f"{degrees:.6f}" for degrees in globe),
        f"{radius_95(estimate.cov):.1f}{mirror}",
        str(len(estimate.nodes)),
    ]
