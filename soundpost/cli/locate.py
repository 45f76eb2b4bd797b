"""`soundpost locate`."""

from pathlib import Path
from typing import Annotated, Literal

import typer

from soundpost.cli import options as shared
from soundpost.offline.tables import locate
from soundpost.output import write_records
from soundpost_common.errors import InputError
from soundpost_common.tables.measurements import parse_columns, read_measurements
from soundpost_fusion.options import Options

_READING = "Reading the table"


def command(
    table: Annotated[Path, typer.Argument(metavar="TABLE", help="CSV, or the JSON lines that `measure` prints.")],
    format: shared.Format = None,
    out: shared.Out = None,
    method: shared.Method = None,
    motion: shared.Motion = None,
    biased: shared.Biased = None,
    dimensions: shared.Dimensions = None,
    speed_of_sound: shared.SpeedOfSound = None,
    temperature: shared.Temperature = None,
    smooth: shared.Smooth = False,
    max_range: Annotated[
        float | None,
        typer.Option(metavar="METRES", help="How far a node hears. Default: 5000.", rich_help_panel=shared.ESTIMATION),
    ] = None,
    outlier_probability: Annotated[
        float | None,
        typer.Option(metavar="P", help="The share of wild bearings. Default: 0.1.", rich_help_panel=shared.ESTIMATION),
    ] = None,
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
    if out is not None and out.resolve() == table.resolve():
        raise InputError(f"{out}: --out would overwrite the table itself. Choose another file.")
    options = Options().override(
        method=method,
        motion=motion,
        biased=biased,
        dimensions=dimensions,
        speed_of_sound=speed_of_sound,
        temperature=temperature,
        smooth=smooth,
        max_range=max_range,
        outlier_probability=outlier_probability,
    )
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
