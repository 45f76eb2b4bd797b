"""Putting a report together."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from datetime import UTC
from pathlib import Path

from soundpost.evaluation.claims import claims_of
from soundpost.evaluation.display import score_table
from soundpost.evaluation.matching import Matching
from soundpost.evaluation.scores import DEFAULT_GATE, compare, scores_of
from soundpost.offline.recordings import Progress
from soundpost.output.pages import markup
from soundpost.output.pages.figures import image, styled
from soundpost.reporting import plots, tables
from soundpost.reporting.clock import TimeAxis
from soundpost.reporting.run import Run, replayed, stored
from soundpost.reporting.spectrogram import spectrogram
from soundpost_common.errors import InputError
from soundpost_common.records import Located, as_dict
from soundpost_common.site import Node, Site, as_site
from soundpost_common.tables.paths import read_path
from soundpost_fusion.options import Options
from soundpost_fusion.web.documents import judged_document, site_document
from soundpost_fusion.web.page import standalone_map
from soundpost_node.detectors.bearing.array import usable_band

_MOST_NODES = 12  # that get plots of their own
_MOST_NOTES = 20
_LEAST_SHOWN = 250.0  # hertz of a spectrogram
_MOST_PLAYED = 20_000  # estimates, and as many measurements, in the map that plays back: about 15 MB
_TITLES = {"bearing": "Bearings", "doppler": "Frequencies", "arrival": "Arrivals"}


def report(
    site: Site | Path | str,
    out: Path | str,
    *,
    truth: Path | str | None = None,
    from_store: bool = False,
    start: float | None = None,
    end: float | None = None,
    options: Options | None = None,
    gate: float = DEFAULT_GATE,
    events: bool = False,
    workers: int = 1,
    progress: Progress | None = None,
) -> None:
    """Write one HTML page that needs no server and no internet.

    Args:
        truth: a CSV or GPX file to score against, with `gate` and `events` as in `evaluate`.
        from_store: show what the service stored. Otherwise the recordings are replayed, if the site has any.
        start: Unix seconds from which to report, up to `end`.
        options: for the replay; by default the site file's. `workers` and `progress` are as in `replay`.
    """
    site, out = as_site(site), Path(out)
    first, last = -math.inf if start is None else start, math.inf if end is None else end
    if not first < last:
        raise InputError("The start is not before the end. Give the earlier time as the start.")
    markup.check_destination(out)
    if truth is not None:
        read_path(truth, site.frame, site.timezone)  # a bad file should not be found only after a long replay
    options = options or Options.of(site)
    if from_store or all(node.audio is None for node in site.nodes):
        if options != Options.of(site):
            raise InputError("A report of the store shows what the service gave. Leave out the estimation options.")
        run, origin = stored(site, first, last), "What the service stored"
    else:
        run, origin = replayed(site, options, first, last, workers, progress), f"A replay by method {options.method}"
    matchings = []
    if truth is not None:
        matchings = compare(claims_of(run.estimates), Path(truth), site, gate, events=events, span=(first, last))
    with styled():
        markup.write_page(out, "report", site.name, _parts(run, origin, matchings))


def _parts(run: Run, origin: str, matchings: Sequence[Matching]) -> Iterator[str]:
    clock = TimeAxis(run.span[0], max(run.span[1], run.span[0] + 1), run.site.timezone or UTC)
    yield markup.paragraph(f"{origin}, from {clock.text(clock.start)} to {clock.text(clock.end)} ({clock.zone}).")
    found = tables.findings(run, clock)
    yield markup.cards(_headlines(run, found, matchings))
    if not any(isinstance(estimate, Located) for estimate in run.estimates):
        yield markup.paragraph("Nothing was located. The table of nodes below shows what each one heard.")
    yield _playback(run)
    yield markup.heading("Everything located")
    yield image(plots.overview(run, matchings), "Map of the nodes and of all that was located")
    for title, rows in found.items():
        yield markup.heading(title) + markup.table(rows)
    if matchings:
        yield markup.heading("Error against the truth")
        yield markup.table(score_table([score for each in matchings for score in scores_of(each)]))
        if any(each.matches for each in matchings):
            yield image(plots.errors(matchings, clock), "Error over time")
    yield from _nodes(run, clock)
    yield from _spectrograms(run, clock)


def _headlines(run: Run, found: dict[str, tables.Rows], matchings: Sequence[Matching]) -> dict[str, str]:
    figures = {"Nodes heard from": f"{len({node for node, _ in run.sample})} of {len(run.site.nodes)}"}
    figures["Measurements"] = f"{run.counts.total():,}"
    figures |= {
        title: f"{len(rows) - 1:,}" for title, rows in found.items() if title not in ("Zones", "Heading errors")
    }
    if fixes := run.located("fix"):
        figures["Fixes"] = f"{len(fixes):,}"
    for whole, *_ in map(scores_of, matchings):
        if whole.rmse is not None:
            figures[f"{whole.kind.capitalize()} RMSE"] = f"{whole.rmse:.1f} m"
    return figures


def _playback(run: Run) -> str:
    """The live map's own page, on the report's records."""
    estimates = sorted((each for each in run.estimates if each.time is not None), key=lambda each: each.time or 0)
    if len(estimates) > _MOST_PLAYED:
        return markup.paragraph("There is too much here to play back. Narrow the report with --start and --end.")
    heard = [judged for own in run.sample.values() for judged in own] if run.counts.total() <= _MOST_PLAYED else []
    times = [each.time for each in estimates if isinstance(each, Located)]
    recording = {
        "site": site_document(replace(run.site, timezone=run.site.timezone or UTC)) | {"map": None},
        "stored": run.span,
        "opens_at": times[-1] if times else run.span[0],
        "estimates": [as_dict(estimate) for estimate in estimates],
        "sources": [as_dict(source) for source in run.sources()],
        "measurements": [judged_document(judged) for judged in heard],
    }
    return markup.embedded(standalone_map(recording), "The map, with a slider to play it back")


def _nodes(run: Run, clock: TimeAxis) -> Iterator[str]:
    yield markup.heading("Nodes")
    yield markup.paragraph(
        "A residual is measured minus fitted. A median far from zero points to a wrong heading, place or clock."
    )
    yield markup.table(tables.nodes(run))
    for (kind, reason), count in run.refusals.most_common():
        yield markup.paragraph(f"No {kind}, {'once' if count == 1 else f'{count:,} times'}: {run.why[kind, reason]}.")
    yield from map(markup.paragraph, run.notes[:_MOST_NOTES])
    for kind, title in _TITLES.items():
        sample = {node.id: own for node in run.site.nodes if (own := run.sample.get((node.id, kind)))}
        if not sample:
            continue
        yield markup.heading(title)
        if len(sample) > _MOST_NODES:
            sample = dict(sorted(sample.items(), key=lambda item: -len(item[1]))[:_MOST_NODES])
            yield markup.paragraph(f"These are the {_MOST_NODES} nodes that heard most.")
        if run.thinning > 1:
            yield markup.paragraph(f"One measurement in {run.thinning} is shown, and gives the residuals above.")
        yield image(plots.measured(sample, kind, clock), f"{title} over time")
        if any(judged.residual is not None for own in sample.values() for judged in own):
            yield image(plots.residuals(sample, kind, clock), f"Residuals of {title.lower()} over time")


def _spectrograms(run: Run, clock: TimeAxis) -> Iterator[str]:
    pictures = {}
    for node in list(run.recordings)[:_MOST_NODES]:
        highest = _highest(run.site, run.site.node(node))
        if picture := spectrogram(run.recordings[node], clock.start, clock.end, highest):
            pictures[node] = picture
    yield markup.heading("Spectrograms")
    if not pictures:
        yield markup.paragraph("There is no audio for this time. Nodes keep none unless they run with --record.")
        return
    if len(run.recordings) > _MOST_NODES:
        yield markup.paragraph(f"These are of the first {_MOST_NODES} nodes.")
    yield image(plots.spectrograms(pictures, clock), "Spectrograms")


def _highest(site: Site, node: Node) -> float:
    """Hertz up to which a node's audio is worth showing: somewhat past what its detectors use."""
    if "bearing" in node.detect:
        highest = 1.5 * (site.bearing.band or usable_band(node.mics, site.speed_of_sound))[1]
    elif "doppler" in node.detect:
        highest = 8 * site.doppler.fundamental[1]
    else:
        highest = 1.5 * site.transient.band[1]
    return max(highest, _LEAST_SHOWN)
