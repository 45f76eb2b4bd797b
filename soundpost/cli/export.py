"""soundpost export"""

from typing import Annotated

import typer

from soundpost.cli.options import Format, Out, SitePath
from soundpost.output import write_records
from soundpost.stored import stored_estimates, stored_measurements
from soundpost_common.errors import InputError
from soundpost_common.site import Site, load_site
from soundpost_common.times import parse_time


def command(
    site: SitePath,
    measurements: Annotated[
        bool, typer.Option("--measurements", help="Print the measurements instead of the estimates.")
    ] = False,
    start: Annotated[str | None, typer.Option(metavar="TIME", help="From this time: ISO 8601 or Unix seconds.")] = None,
    end: Annotated[str | None, typer.Option(metavar="TIME", help="Up to, but not including, this time.")] = None,
    format: Format = None,
    out: Out = None,
) -> None:
    """Print what the fusion service has stored, in time order. The service may be running."""
    loaded = load_site(site)
    span = _time("--start", start, loaded), _time("--end", end, loaded)
    records = stored_measurements(loaded, *span, as_sent=True) if measurements else stored_estimates(loaded, *span)
    write_records(records, format, out, loaded.frame)


def _time(option: str, text: str | None, site: Site) -> float | None:
    try:
        return None if text is None else parse_time(text, site.timezone)
    except InputError as error:
        raise InputError(f"{option}: {error}") from None
