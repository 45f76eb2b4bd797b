"""`soundpost locate`."""

from pathlib import Path
from typing import Annotated, Literal

import typer

from soundpost.cli import options as shared
from soundpost.cli.estimation import WITHOUT_SITE, Overrides, with_overrides
from soundpost.offline.tables import locate
from soundpost.output import write_records
from soundpost_common.errors import InputError
from soundpost_common.tables.measurements import parse_columns, read_measurements
from soundpost_fusion.options import Options

_READING = "Reading the table"


@with_overrides(WITHOUT_SITE)
def command(
    table: Annotated[Path, typer.Argument(metavar="TABLE", help="CSV, or the JSON lines that `measure` prints.")],
    format: shared.Format = None,
    out: shared.Out = None,
    *,
    overrides: Overrides,
    column: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME=HEADER", help="Which column holds what; may be repeated.", rich_help_panel=_READING),
    ] = None,
    timezone: Annotated[
        str | None, typer.Option(metavar="ZONE", help="The zone of times that name none.", rich_help_panel=_READING)
    ] = None,
    dates: Annotated[
        Literal["dmy", "mdy"] | None, typer.Option(help="How to read 01/02/2026.", rich_help_panel=_READING)
    ] = None,
    crs: Annotated[
        str | None, typer.Option(metavar="EPSG:N", help="The system of east and north.", rich_help_panel=_READING)
    ] = None,
    north: Annotated[
        Literal["true", "grid", "magnetic"], typer.Option(help="What bearings count from.", rich_help_panel=_READING)
    ] = "true",
    declination: Annotated[
        float | None, typer.Option(metavar="DEGREES", help="Of magnetic north, eastward.", rich_help_panel=_READING)
    ] = None,
    skip_bad_rows: Annotated[
        bool, typer.Option("--skip-bad-rows", help="Warn of bad rows and go on.", rich_help_panel=_READING)
    ] = False,
) -> None:
    """Turn a table of bearings, frequencies or times of arrival into positions. No site file is needed."""
    shared.refuse_overwriting(out, table)
    options = Options().override(**overrides)
    read = read_measurements(
        table,
        parse_columns(column or []),
        timezone=timezone,
        dates=dates,
        crs=crs,
        north=north,
        declination=declination,
        skip_bad_rows=skip_bad_rows,
    )
    try:
        estimates = locate(read, options)
    except InputError as error:
        raise InputError(f"{table}: {error}") from None
    write_records(estimates, format, out, read.frame)
