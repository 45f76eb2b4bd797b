"""Arguments and options that several commands share."""

from pathlib import Path
from typing import Annotated, Literal

import typer

from soundpost_common.errors import InputError
from soundpost_common.site import Site
from soundpost_common.times import parse_time

_WORK = "Long recordings"

SitePath = Annotated[Path, typer.Argument(metavar="SITE", help="The site file.", show_default=False)]
Format = Annotated[
    Literal["table", "jsonl", "csv", "geojson"] | None,
    typer.Option("--format", help="How to print records. Default: by the ending of --out, else table."),
]
Out = Annotated[Path | None, typer.Option("--out", metavar="FILE", help="Write the records here instead of stdout.")]
Start = Annotated[str | None, typer.Option("--start", metavar="TIME", help="From this time: ISO 8601 or Unix seconds.")]
End = Annotated[str | None, typer.Option("--end", metavar="TIME", help="Up to, but not including, this time.")]
Gate = Annotated[float, typer.Option(metavar="METRES", help="Within this an estimate belongs to a source.")]
Events = Annotated[bool, typer.Option("--events", help="Take every row of the truth as an event.")]
Page = Annotated[Path, typer.Option(metavar="FILE", help="The page to write.")]
Workers = Annotated[
    int | None,
    typer.Option("--workers", metavar="N", min=1, help="Processes to use. Default: all cores.", rich_help_panel=_WORK),
]
Scheduler = Annotated[
    str | None,
    typer.Option("--scheduler", metavar="ADDRESS", help="Run the detectors on Dask.", rich_help_panel=_WORK),
]


def time_range(start: str | None, end: str | None, site: Site) -> tuple[float | None, float | None]:
    """The Unix times that --start and --end stand for. One that names no zone is in the site's."""
    times: list[float | None] = []
    for option, text in (("--start", start), ("--end", end)):
        try:
            times.append(None if text is None else parse_time(text, site.timezone))
        except InputError as error:
            raise InputError(f"{option}: {error}") from None
    first, last = times
    if first is not None and last is not None and first >= last:
        raise InputError(f"--start {start} is not before --end {end}.")
    return first, last


def refuse_overwriting(out: Path | None, *inputs: Path | None) -> None:
    """Refuse an --out that names a file which the command reads."""
    if out is not None and out.resolve() in [path.resolve() for path in inputs if path is not None]:
        raise InputError(f"{out}: --out would overwrite a file that is being read. Choose another file.")
