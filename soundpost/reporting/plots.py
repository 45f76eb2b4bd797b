"""A report's figures."""

import math
from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import EllipseCollection
from matplotlib.figure import Figure

from soundpost.evaluation.matching import Matching
from soundpost.output.pages.figures import (
    EVENT,
    INK,
    PASS,
    REJECTED,
    SOFT,
    TRACKS,
    USED,
    WIDTH,
    draw_site,
    panels,
    short,
)
from soundpost.reporting.clock import TimeAxis
from soundpost.reporting.run import RESIDUAL_UNITS, Run
from soundpost.reporting.spectrogram import Spectrogram
from soundpost_common.arrays import Floats
from soundpost_common.ellipse import CHI_SQUARE_95, radius_95
from soundpost_common.records import Bearing, Doppler, Located, Measurement, Track
from soundpost_fusion.live import Judged

_VERDICTS = {None: ("Not judged", "#9aa5b1", "."), True: ("Used", USED, "."), False: ("Rejected", REJECTED, "x")}
_MARKS = {
    "fix": ("Fix", SOFT, ".", 20),
    "source": ("Still source", TRACKS[0], "o", 50),
    "event": ("Event", EVENT, "*", 130),
    "pass": ("Pass", PASS, "D", 40),
}
_MOST_ELLIPSES = 150
_RASTER_FROM = 300  # points, beyond which a plot is smaller as pixels


def overview(run: Run, matchings: Sequence[Matching]) -> Figure:
    """Everything that was located, over the truth if there is any."""
    figure = Figure(figsize=(WIDTH, 6.4))
    axes = figure.add_subplot()
    _draw_truth(axes, matchings)
    _draw_tracks(axes, run.tracks())
    for kind in _MARKS:
        _draw_marks(axes, kind, run.located(kind))
    _draw_moving_nodes(axes, run)
    draw_site(axes, run.site)
    axes.margins(0.08)
    axes.set_aspect("equal", "datalim")
    _legend(figure)
    return figure


def _draw_truth(axes: Axes, matchings: Sequence[Matching]) -> None:
    for source in {id(source): source for found in matchings for source in found.sources}.values():
        places = source.positions[:, :2].T
        if source.is_still:
            axes.scatter(places[0, 0], places[1, 0], 220, "none", edgecolors=INK, linewidths=0.8, label="True place")
        else:
            axes.plot(*places, color="#cfd6dc", linewidth=6, solid_capstyle="round", zorder=1, label="True path")


def _draw_tracks(axes: Axes, tracks: Mapping[int, Sequence[Track]]) -> None:
    stride = 1 + sum(map(len, tracks.values())) // _MOST_ELLIPSES
    for number, track in tracks.items():
        colour, places = TRACKS[(number - 1) % len(TRACKS)], np.array([each.position[:2] for each in track])
        axes.plot(*places.T, color=colour, linewidth=1.4, label="Track", rasterized=stride > 20)
        if len(tracks) <= _MOST_ELLIPSES:
            _draw_ellipses(axes, track[::stride], colour)
            axes.plot(*places[-1], "o", color=colour, markersize=4)
            axes.annotate(str(number), places[-1], (6, 4), textcoords="offset points", color=colour, weight="bold")


def _draw_marks(axes: Axes, kind: str, found: Sequence[Located]) -> None:
    if not found:
        return
    label, colour, marker, size = _MARKS[kind]
    many = len(found) > _RASTER_FROM
    east, north = np.array([each.position[:2] for each in found]).T
    axes.scatter(east, north, size / (1 + 4 * many), colour, marker=marker, lw=0, label=label, rasterized=many)
    _draw_ellipses(axes, found[:: 1 + len(found) // _MOST_ELLIPSES], colour)


def _draw_moving_nodes(axes: Axes, run: Run) -> None:
    moving = {node.id for node in run.site.nodes if node.moves}
    for own in (own for (node, _), own in run.sample.items() if node in moving):
        path = np.array([(each.measurement.east, each.measurement.north) for each in own])
        axes.plot(*path.T, color=SOFT, linewidth=0.9, linestyle="--", label="Path of a node")


def _draw_ellipses(axes: Axes, estimates: Sequence[Located], colour: str) -> None:
    values, vectors = np.linalg.eigh([np.array(each.cov)[:2, :2] for each in estimates])
    minor, major = 2 * np.sqrt(CHI_SQUARE_95 * np.maximum(values, 0)).T
    angles = np.degrees(np.arctan2(vectors[:, 1, 1], vectors[:, 0, 1]))
    centres = [each.position[:2] for each in estimates]
    shapes = EllipseCollection(major, minor, angles, units="xy", offsets=centres, offset_transform=axes.transData)
    shapes.set(facecolor=colour + "14", edgecolor=colour + "55", linewidth=0.5)
    axes.add_collection(shapes, autolim=False)


def measured(sample: Mapping[str, Sequence[Judged]], kind: str, clock: TimeAxis) -> Figure:
    """Each node's bearings or frequencies over time, or all nodes' arrivals as rows of marks."""
    if kind == "arrival":
        figure, (axes,) = panels(1, 0.28 * len(sample) + 0.7)
        for row, own in enumerate(sample.values()):
            _scatter(axes, own, np.full(len(own), row), 45)
        axes.set_yticks(range(len(sample)), list(map(short, sample)))
        axes.set_ylim(len(sample) - 0.5, -0.5)
        clock.apply(axes)
    else:
        figure, plots = panels(len(sample), 1.9)
        for axes, (node, own) in zip(plots, sample.items(), strict=True):
            _scatter(axes, own, np.array([_value(each.measurement) for each in own]))
            axes.set(
                title=short(node), **({"ylim": (0, 360), "yticks": range(0, 361, 90)} if kind == "bearing" else {})
            )
            axes.set_ylabel("Bearing (°)" if kind == "bearing" else "Hz")
            clock.apply(axes)
    _legend(figure)
    return figure


def _value(measurement: Measurement) -> float:
    assert isinstance(measurement, Bearing | Doppler)
    return measurement.bearing if isinstance(measurement, Bearing) else measurement.frequency


def residuals(sample: Mapping[str, Sequence[Judged]], kind: str, clock: TimeAxis) -> Figure:
    """Measured minus fitted, on one scale for all nodes. What lies beyond it is drawn at the edge."""
    unit, scale = RESIDUAL_UNITS[kind]
    values = {node: scale * np.array([each.residual for each in own], float) for node, own in sample.items()}
    limit = max(8 * float(np.nanmedian(abs(np.concatenate(list(values.values()))))), 1e-3)
    figure, plots = panels(len(sample), 1.6)
    for axes, (node, own) in zip(plots, sample.items(), strict=True):
        axes.axhline(0, color=SOFT, linewidth=0.6)
        _scatter(axes, own, values[node].clip(-limit, limit))
        axes.set(title=short(node), ylim=(-1.12 * limit, 1.12 * limit), ylabel=f"Residual ({unit})")
        clock.apply(axes)
    return figure


def _scatter(axes: Axes, own: Sequence[Judged], values: Floats, size: float = 18) -> None:
    times = np.array([each.measurement.time for each in own])
    for used, (label, colour, marker) in _VERDICTS.items():
        if (chosen := np.array([each.used is used for each in own]) & np.isfinite(values)).any():
            many = len(own) > _RASTER_FROM
            points = axes.scatter(times[chosen], values[chosen], size / (1 + 2 * many), colour, marker=marker, lw=0.9)
            points.set(label=label, rasterized=many)


def spectrograms(pictures: Mapping[str, Spectrogram], clock: TimeAxis) -> Figure:
    figure, plots = panels(len(pictures), 2.1)
    low, high = np.nanquantile(np.concatenate([each.levels.ravel() for each in pictures.values()]), [0.05, 0.999])
    for axes, (node, each) in zip(plots, pictures.items(), strict=True):
        extent = (clock.start, clock.end, 0, each.highest)
        picture = axes.imshow(each.levels, "magma", origin="lower", extent=extent, aspect="auto", interpolation="none")
        picture.set_clim(max(low, high - 80), max(high, low + 20))
        axes.set(title=short(node), ylabel="Hz")
        axes.grid(False)
        clock.apply(axes)
    figure.colorbar(picture, ax=plots, label="dBFS", aspect=12 * math.ceil(len(plots) / 2), pad=0.015)
    return figure


def errors(matchings: Sequence[Matching], clock: TimeAxis) -> Figure:
    """The distance from the truth, beside the long half axis of the 95% ellipse."""
    figure, (axes,) = panels(1, 2.8)
    for found in matchings:
        if not (matches := [each for each in found.matches if not math.isnan(each.claim.time)]):
            continue
        label, colour, marker, size = _MARKS.get(found.kind, ("Track", TRACKS[0], ".", 30))
        times, many = [each.claim.time for each in matches], len(matches) > _RASTER_FROM
        radii = [math.nan if each.claim.cov is None else radius_95(each.claim.cov) for each in matches]
        axes.scatter(times, radii, 30, "#9aa5b1", marker="_", label="95% ellipse, long half axis", rasterized=many)
        axes.scatter(
            times, [each.distance for each in matches], size, colour, marker=marker, label=label, rasterized=many
        )
    axes.set(ylabel="Error (m)", ylim=(0, 1.1 * axes.get_ylim()[1]))
    clock.apply(axes)
    _legend(figure)
    return figure


def _legend(figure: Figure) -> None:
    """One entry for each label, above the plots."""
    entries = {
        label: handle for axes in figure.axes for handle, label in zip(*axes.get_legend_handles_labels(), strict=True)
    }
    if entries:
        figure.legend(entries.values(), entries, loc="outside upper right", ncols=len(entries))
