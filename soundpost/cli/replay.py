"""`soundpost replay`."""

from collections.abc import Iterable
from pathlib import Path
from typing import Annotated

import typer

from soundpost.cli import options as shared
from soundpost.cli.estimation import RECORDED, Overrides, with_overrides
from soundpost.cli.measure import measured
from soundpost.cli.progress import progress_bar
from soundpost.offline.stream import run_engine
from soundpost.output import write_records
from soundpost_common.errors import InputError
from soundpost_common.records import Estimate
from soundpost_common.site import load_site
from soundpost_fusion.options import Options


@with_overrides(RECORDED)
def command(
    site: shared.SitePath,
    format: shared.Format = None,
    out: shared.Out = None,
    start: shared.Start = None,
    end: shared.End = None,
    from_store: Annotated[
        bool, typer.Option("--from-store", help="Use the measurements that the service stored, late ones too.")
    ] = False,
    detections: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Locate the calls in this CSV or Raven selection table.")
    ] = None,
    *,
    overrides: Overrides,
    workers: shared.Workers = None,
    scheduler: shared.Scheduler = None,
) -> None:
    """Turn recordings into positions, through the same detectors and engine as the live service."""
    if detections and (from_store or start or end):
        raise InputError("--detections cannot be combined with --from-store, --start or --end.")
    shared.refuse_overwriting(out, detections)
    loaded = load_site(site)
    span = shared.time_range(start, end, loaded)
    options = Options.of(loaded).override(**overrides)
    estimates: Iterable[Estimate]
    with progress_bar("Replaying") as progress:
        if from_store:
            from soundpost.stored import stored_measurements

            estimates = run_engine(stored_measurements(loaded, *span), options, loaded.frame, loaded.zones)
        elif detections:
            from soundpost.calls import locate_calls

            estimates = locate_calls(loaded, detections, options)
        else:
            measurements = measured(loaded, span, workers, scheduler, progress)
            estimates = run_engine(measurements, options, loaded.frame, loaded.zones)
        write_records(estimates, format, out, loaded.frame)
