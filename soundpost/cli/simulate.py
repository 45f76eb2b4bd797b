"""`soundpost simulate`."""

from pathlib import Path
from typing import Annotated

import typer

from soundpost.cli.progress import progress_bar
from soundpost.simulation import simulate


def command(
    scenario: Annotated[Path, typer.Argument(help="The scenario file.", show_default=False)],
    folder: Annotated[
        Path | None, typer.Argument(metavar="[DIR]", help="Where to write. Default: a folder of the scenario's name.")
    ] = None,
    seed: Annotated[int | None, typer.Option(min=0, metavar="N", help="Overrides the scenario's seed.")] = None,
) -> None:
    """Turn a scenario into recordings, a site file and the truth."""
    with progress_bar("Simulating") as progress:
        made = simulate(scenario, folder or Path(scenario.stem), seed=seed, progress=progress)
    typer.echo(f"Wrote the recordings, {made.site} and {made.truth}. Next:", err=True)
    typer.echo(f"  soundpost report {made.site} --truth {made.truth}", err=True)
