"""`soundpost report`."""

from pathlib import Path
from typing import Annotated

import typer

from soundpost.cli import options as shared
from soundpost.cli.evaluate import Events, Gate
from soundpost.cli.progress import progress_bar
from soundpost.evaluation import DEFAULT_GATE
from soundpost.offline.workers import all_cores
from soundpost_common.site import load_site
from soundpost_fusion.options import Options


def command(
    site: shared.SitePath,
    out: Annotated[Path, typer.Option(metavar="FILE", help="The page to write.")] = Path("report.html"),
    from_store: Annotated[
        bool, typer.Option("--from-store", help="Show what the service stored. Default: only if there is no audio.")
    ] = False,
    start: shared.Start = None,
    end: shared.End = None,
    truth: Annotated[Path | None, typer.Option(metavar="FILE", help="A CSV or GPX file to score against.")] = None,
    gate: Gate = DEFAULT_GATE,
    events: Events = False,
    method: shared.Method = None,
    motion: shared.Motion = None,
    biased: shared.Biased = None,
    dimensions: shared.Dimensions = None,
    speed_of_sound: shared.SpeedOfSound = None,
    temperature: shared.Temperature = None,
    smooth: shared.Smooth = False,
    workers: shared.Workers = None,
) -> None:
    """Write one HTML page with the map, measurements, residuals and spectrograms of a replay or of the store."""
    from soundpost.reporting import report  # slow to load, which --help should not be

    loaded = load_site(site)
    first, last = shared.time_range(start, end, loaded)
    changes = {"method": method, "motion": motion, "biased": biased, "dimensions": dimensions, "smooth": smooth}
    options = Options.of(loaded).override(speed_of_sound=speed_of_sound, temperature=temperature, **changes)
    with progress_bar("Replaying") as progress:
        report(
            loaded,
            out,
            truth=truth,
            from_store=from_store,
            start=first,
            end=last,
            options=options,
            gate=gate,
            events=events,
            workers=workers or all_cores(),
            progress=progress,
        )
    typer.echo(f"Open {out} in a browser.", err=True)
