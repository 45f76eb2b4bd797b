"""`soundpost init`."""

import shlex
from pathlib import Path
from typing import Annotated

import typer

from soundpost.starter import init_site


def command(
    folder: Annotated[Path, typer.Argument(metavar="[DIR]", help="Where to write it.", show_default=False)] = Path(),
) -> None:
    """Write a commented site file. Recordings that are in the folder become its nodes."""
    path = init_site(folder)
    print(f"Wrote {path}. Give each node its place, then run: soundpost check {shlex.quote(str(path))}")
