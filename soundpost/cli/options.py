"""Arguments and options that several commands share."""

from pathlib import Path
from typing import Annotated, Literal

import typer

from soundpost_common.site.estimation import METHODS

ESTIMATION = "Estimation (overrides the site file)"
_WORK = "Long recordings"

SitePath = Annotated[Path, typer.Argument(metavar="SITE", help="The site file.", show_default=False)]
Format = Annotated[
    Literal["table", "jsonl", "csv", "geojson"] | None,
    typer.Option("--format", help="How to print records. Default: by the ending of --out, else table."),
]
Out = Annotated[Path | None, typer.Option("--out", metavar="FILE", help="Write the records here instead of stdout.")]
Method = Annotated[
    str | None, typer.Option("--method", metavar="NAME", help=f"{', '.join(METHODS)}.", rich_help_panel=ESTIMATION)
]
Motion = Annotated[
    str | None,
    typer.Option("--motion", metavar="KIND", help="still, straight or manoeuvring.", rich_help_panel=ESTIMATION),
]
Biased = Annotated[
    bool | None,
    typer.Option("--biased/--unbiased", help="Estimate each node's heading error.", rich_help_panel=ESTIMATION),
]
Dimensions = Annotated[
    int | None,
    typer.Option("--dimensions", metavar="2|3", help="Default: 3 only with elevations.", rich_help_panel=ESTIMATION),
]
SpeedOfSound = Annotated[
    float | None, typer.Option("--speed-of-sound", metavar="M_PER_S", help="Default: 343.", rich_help_panel=ESTIMATION)
]
Temperature = Annotated[
    float | None,
    typer.Option("--temperature", metavar="CELSIUS", help="Sets the speed of sound.", rich_help_panel=ESTIMATION),
]
Smooth = Annotated[
    bool, typer.Option("--smooth", help="Also use the future, for better tracks.", rich_help_panel=ESTIMATION)
]
Workers = Annotated[
    int | None,
    typer.Option("--workers", metavar="N", min=1, help="Processes to use. Default: all cores.", rich_help_panel=_WORK),
]
Scheduler = Annotated[
    str | None,
    typer.Option("--scheduler", metavar="ADDRESS", help="Run the detectors on Dask.", rich_help_panel=_WORK),
]
