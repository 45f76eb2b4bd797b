"""A plan in words and pictures."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
from matplotlib import colormaps
from matplotlib.colors import BoundaryNorm, ListedColormap
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator

from soundpost.output.pages import markup
from soundpost.output.pages.figures import INK, REJECTED, USED, WIDTH, draw_site, image, styled
from soundpost.output.wording import listed
from soundpost.planning.coverage import Coverage
from soundpost.planning.layout import Plan
from soundpost.planning.patterns import ANGLES, Beam, pattern
from soundpost_common.arrays import Floats
from soundpost_node.detectors.bearing.array import Layout

_MOST_BEAMS = 12
_MOST_NAMES = 6  # of the nodes that share an array
_MOST_COLOURS = 12
_STEPS = np.outer(10.0 ** np.arange(-9, 9), [1, 1.5, 2, 3, 5, 7]).ravel()  # round numbers for a map's colours
_TITLES = {"bearing": "Bearings", "arrival": "Arrivals"}


def summary(plan: Plan) -> list[str]:
    """The plan's findings, as sentences."""
    lines = []
    for coverage in plan.coverages:
        lines += [
            f"{_TITLES[coverage.kind]}: {_assumed(plan, coverage)}",
            *(f"  {s}" for s in _findings(plan, coverage)),
        ]
    for beam in plan.beams[:_MOST_BEAMS]:
        lines += [
            f"{_beam_title(beam)}:",
            *(f"  {sentence}" for sentence in _beam_findings(beam)),
        ]
    return lines


def write_plan(plan: Plan, path: Path) -> None:
    markup.check_destination(path)
    with styled():
        markup.write_page(path, "plan", plan.site.name, _parts(plan))


def _parts(plan: Plan) -> Iterator[str]:
    yield markup.paragraph(
        "The least error that any unbiased method can reach from one set of measurements of a still source: the "
        "Cramér-Rao bound. Echoes and wild measurements make real errors larger, and tracking over time smaller."
    )
    for coverage in plan.coverages:
        yield markup.heading(_TITLES[coverage.kind])
        yield markup.paragraph(" ".join([_assumed(plan, coverage), *_findings(plan, coverage)]))
        yield image(_map(plan, coverage), f"The least error from {_TITLES[coverage.kind].lower()}")
    for beam in plan.beams[:_MOST_BEAMS]:
        yield markup.heading(_beam_title(beam))
        yield markup.paragraph(" ".join(_beam_findings(beam)))
        yield image(_beam_figure(beam, plan.site.speed_of_sound), "The microphones and their beam pattern")
    if len(plan.beams) > _MOST_BEAMS:
        yield markup.paragraph(f"{len(plan.beams) - _MOST_BEAMS} more shapes of array are left out.")


def _assumed(plan: Plan, coverage: Coverage) -> str:
    sigma = f"{coverage.sigma:g}°" if coverage.kind == "bearing" else f"{1000 * coverage.sigma:g} ms"
    nodes = "1 node" if len(coverage.nodes) == 1 else f"{len(coverage.nodes)} nodes, each"
    return f"{nodes} good to {sigma} and hearing {plan.max_range:g} m."


def _findings(plan: Plan, coverage: Coverage) -> Iterator[str]:
    yield f"{'In the zones' if plan.site.zones else 'Over the map'}, {_reach(plan, coverage.error)}."
    places = [plan.site.node(node).position for node in coverage.nodes]
    if coverage.kind == "arrival" and len(places) > 2 and (len(places) == 3 or Layout.of(places).axis is not None):
        yield "With three nodes, or nodes in a line, a second position can fit as well. The map does not show that."
    if coverage.next_node is None:
        yield "One more node would not be enough to help."
        return
    east, north = coverage.next_node
    place = f"position = [{east:z.0f}, {north:z.0f}]"
    if plan.site.frame:  # where `position` may be in a grid, or not allowed at all
        place = "latitude = {:.5f}, longitude = {:.5f}".format(*plan.site.frame.to_globe(east, north))
    yield f"The best place for one more node is {place}."
    yield f"With it, {_reach(plan, coverage.next_error)}."


def _reach(plan: Plan, error: Floats) -> str:
    errors = error[plan.area]
    located = errors[errors < plan.max_range]
    if not len(located):
        return "no source can be located"
    median, high = (f"{float(f'{value:.2g}'):g}" for value in np.quantile(located, [0.5, 0.9]))
    share = len(located) / len(errors)
    return f"{share:.0%} of the ground is covered: half of that to {median} m, and nine tenths to {high} m"


def _beam_title(beam: Beam) -> str:
    return f"Array of {listed(beam.nodes, _MOST_NAMES)}"


def _beam_findings(beam: Beam) -> Iterator[str]:
    yield "{} microphones, {:.3g} m across, suit {:.0f} to {:.0f} Hz.".format(
        len(beam.mics), beam.aperture, *beam.usable_band
    )
    width = "never falls to half power" if beam.width >= 360 else f"is {beam.width:.0f}° wide"
    lobe = "" if beam.side_lobe is None else f", with side lobes up to {beam.side_lobe:z.1f} dB"
    yield f"From {beam.band[0]:.0f} to {beam.band[1]:.0f} Hz the beam {width}{lobe}."
    if beam.band[0] > beam.usable_band[1]:
        yield "That band is high for it: side lobes can pass for the source, and fusion must choose among them."
    if beam.band[1] < beam.usable_band[0]:
        yield "That band is too low for it. Raise the band, or spread the microphones out."
    if beam.linear:
        yield "It is a line, so front and back sound alike, and bearings near its ends are poor."


def _map(plan: Plan, coverage: Coverage) -> Figure:
    maps = {"As planned": coverage.error} | ({"With one more node": coverage.next_error} if coverage.next_node else {})
    shape = float(np.clip(len(plan.north) / len(plan.east), 0.4, 1.4))
    figure = Figure(figsize=(WIDTH, 4.5 * shape + 0.8))
    located = coverage.next_error[coverage.next_error < plan.max_range]
    low, high = (located.min(), np.quantile(located, 0.98) * 2) if len(located) else (1, 10)
    levels = _STEPS[max(np.searchsorted(_STEPS, low) - 1, 0) : np.searchsorted(_STEPS, high) + 1]
    levels = levels[:: -(-len(levels) // _MOST_COLOURS)]
    colours = ListedColormap(colormaps["YlGnBu"](np.linspace(0.68, 0.02, 256))).with_extremes(bad="#d5d9dd")
    half = (plan.east[1] - plan.east[0]) / 2
    extent = (plan.east[0] - half, plan.east[-1] + half, plan.north[0] - half, plan.north[-1] + half)
    for number, (title, error) in enumerate(maps.items(), 1):
        axes = figure.add_subplot(1, len(maps), number, title=title)
        shown = np.ma.masked_where(error >= plan.max_range, error)
        norm = BoundaryNorm(levels, colours.N, extend="max")
        picture = axes.imshow(shown, colours, norm, origin="lower", extent=extent, interpolation="nearest")
        axes.grid(False)
        draw_site(axes, plan.site)
        if number == 2 and coverage.next_node:
            axes.scatter(*coverage.next_node, 240, REJECTED, marker="*", edgecolors="white", zorder=7, clip_on=False)
    label = "Least RMS error (m); grey is not covered"
    figure.colorbar(picture, ax=figure.axes, label=label, ticks=levels, format="%g", shrink=0.85)
    return figure


def _beam_figure(beam: Beam, speed_of_sound: float) -> Figure:
    figure = Figure(figsize=(WIDTH, 3.4))
    grid = figure.add_gridspec(1, 3, width_ratios=(1, 1, 1.7))
    places = figure.add_subplot(grid[0], title="Microphones", xlabel="Right (m)", ylabel="Forward (m)")
    places.scatter(beam.mics[:, 0], beam.mics[:, 1], 45, USED)
    for number, mic in enumerate(beam.mics, 1):
        places.annotate(str(number), mic[:2], (5, 4), textcoords="offset points")
    places.margins(0.15)
    places.set_aspect("equal", "datalim")

    polar = figure.add_subplot(grid[1], projection="polar")
    polar.set_title("Beam over the band (dB)", loc="center", y=1.14)
    polar.set(theta_offset=np.pi / 2, theta_direction=-1, ylim=(-20, 0), yticks=[-15, -10, -5], axisbelow=True)
    polar.fill(np.radians(ANGLES), _decibels(beam.power), facecolor=USED + "33", edgecolor=USED, linewidth=1.3)

    lowest = max(min(beam.usable_band[0], beam.band[0]) / 1.5, 5)
    frequencies = np.geomspace(lowest, 2 * max(beam.usable_band[1], beam.band[1]), 160)
    sweep = figure.add_subplot(grid[2], title="Beam by frequency, and the usable band", yscale="log")
    power = _decibels(pattern(beam.mics, frequencies, speed_of_sound))
    mesh = sweep.pcolormesh(ANGLES, frequencies, power, cmap="YlGnBu", vmin=-20, vmax=0, rasterized=True)
    for edge in beam.usable_band:
        sweep.axhline(edge, color="white", linewidth=2.4)
        sweep.axhline(edge, color=INK, linewidth=1.2, linestyle="--")
    sweep.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    sweep.yaxis.set_major_formatter("{x:g}")
    sweep.tick_params(which="minor", labelleft=False)
    sweep.set(xlabel="Degrees off the beam", ylabel="Hz", xticks=range(-180, 181, 90))
    figure.colorbar(mesh, label="dB", ticks=[-20, -15, -10, -5, 0])
    return figure


def _decibels(power: Floats) -> Floats:
    return np.asarray(10 * np.log10(np.maximum(power, 0.01)))
