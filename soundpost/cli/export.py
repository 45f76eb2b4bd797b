"""`soundpost export`."""

from typing import Annotated

import typer

from soundpost.cli.options import End, Format, Out, SitePath, Start, time_range
from soundpost.output import write_records
from soundpost.stored import stored_estimates, stored_measurements
from soundpost_common.site import load_site


def command(
    site: SitePath,
    measurements: Annotated[
        bool, typer.Option("--measurements", help="Print the measurements instead of the estimates.")
    ] = False,
    start: Start = None,
    end: End = None,
    format: Format = None,
    out: Out = None,
) -> None:
    """Print what the fusion service has stored, in time order. The service may be running."""
    loaded = load_site(site)
    span = time_range(start, end, loaded)
    records = stored_measurements(loaded, *span, as_sent=True) if measurements else stored_estimates(loaded, *span)
    write_records(records, format, out, loaded.frame)
