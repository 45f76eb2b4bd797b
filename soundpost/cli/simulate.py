"""`soundpost simulate`."""

from pathlib import Path
from typing import Annotated

import typer
from rich.console import Console
from rich.progress import Progress

from soundpost.simulation import simulate


def command(
    scenario: Annotated[Path, typer.Argument(help="The scenario file.", show_default=False)],
    folder: Annotated[
        Path | None, typer.Argument(metavar="[DIR]", help="Where to write. Default: a folder of the scenario's name.")
    ] = None,
    seed: Annotated[int | None, typer.Option(min=0, metavar="N", help="Overrides the scenario's seed.")] = None,
) -> None:
    """Turn a scenario into recordings, a site file and the truth."""
    console = Console(stderr=True)
    with Progress(console=console, transient=True, disable=not console.is_terminal) as bar:
        task = bar.add_task("Simulating", total=1)
        folder = folder or Path(scenario.stem)
        made = simulate(scenario, folder, seed=seed, progress=lambda share: bar.update(task, completed=share))
    typer.echo(f"Wrote the recordings, {made.site} and {made.truth}. Next:", err=True)
    typer.echo(f"  soundpost report {made.site} --truth {made.truth}", err=True)
