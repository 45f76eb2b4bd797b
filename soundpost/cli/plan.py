"""`soundpost plan`."""

from pathlib import Path
from typing import Annotated

import typer

from soundpost.cli.options import Page, SitePath
from soundpost.planning.layout import ARRIVAL_SIGMA, BEARING_SIGMA, plan


def command(
    site: SitePath,
    out: Page = Path("plan.html"),
    bearing_sigma: Annotated[float, typer.Option(metavar="DEGREES", help="Error of one bearing.")] = BEARING_SIGMA,
    arrival_sigma: Annotated[float, typer.Option(metavar="SECONDS", help="Error of one arrival.")] = ARRIVAL_SIGMA,
    max_range: Annotated[
        float | None, typer.Option(metavar="METRES", help="How far a node hears. Default: the site file's, or 500.")
    ] = None,
) -> None:
    """Map the best possible error of a layout, show its arrays' beams, and find the best place for one more node."""
    from soundpost.planning.page import summary  # slow to load, which --help should not be

    made = plan(site, bearing_sigma=bearing_sigma, arrival_sigma=arrival_sigma, max_range=max_range)
    made.write(out)
    typer.echo("\n".join(summary(made)))
    typer.echo(f"The maps are in {out}.", err=True)
