"""`soundpost report`."""

from pathlib import Path
from typing import Annotated

import typer

from soundpost.cli import options as shared
from soundpost.cli.estimation import RECORDED, Overrides, with_overrides
from soundpost.cli.progress import progress_bar
from soundpost.evaluation import DEFAULT_GATE
from soundpost.offline.workers import all_cores
from soundpost_common.site import load_site
from soundpost_fusion.options import Options


@with_overrides(RECORDED)
def command(
    site: shared.SitePath,
    out: shared.Page = Path("report.html"),
    from_store: Annotated[
        bool, typer.Option("--from-store", help="Show what the service stored. Default: only if there is no audio.")
    ] = False,
    start: shared.Start = None,
    end: shared.End = None,
    truth: Annotated[Path | None, typer.Option(metavar="FILE", help="A CSV or GPX file to score against.")] = None,
    gate: shared.Gate = DEFAULT_GATE,
    events: shared.Events = False,
    *,
    overrides: Overrides,
    workers: shared.Workers = None,
) -> None:
    """Write one HTML page with the map, measurements, residuals and spectrograms of a replay or of the store."""
    from soundpost.reporting import report  # slow to load, which --help should not be

    loaded = load_site(site)
    first, last = shared.time_range(start, end, loaded)
    options = Options.of(loaded).override(**overrides)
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
