"""`soundpost node`."""

from pathlib import Path
from typing import Annotated

import typer

from soundpost.cli.options import SitePath
from soundpost_common.service.daemon import stop_on_signals
from soundpost_common.site import load_site
from soundpost_node.service import run_node


def command(
    site: SitePath,
    name: Annotated[str, typer.Argument(metavar="ID", help="The node's id in the site file.", show_default=False)],
    speed: Annotated[
        float | None, typer.Option(metavar="N", help="Play the node's audio at N times real time. Default: 1.")
    ] = None,
    record: Annotated[Path | None, typer.Option(metavar="DIR", help="Also keep the audio, in this folder.")] = None,
) -> None:
    """Run one node.

    It captures from its `device`, or else plays its `audio` with the recorded times and exits once fusion has all
    of it. Measurements wait on disk until fusion has stored them, so either may start first.
    """
    with stop_on_signals() as stop:
        run_node(load_site(site), name, speed=speed, record=record, stop=stop)
