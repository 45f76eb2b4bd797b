"""`soundpost demo`."""

import os
import sys
import threading
import webbrowser
from contextlib import nullcontext
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Annotated

import typer

from soundpost.demo import Stopped, run_demo
from soundpost.evaluation.display import score_text
from soundpost_common.errors import InputError
from soundpost_common.service.daemon import stop_on_signals
from soundpost_common.site import Site

_INTERRUPTED = 130  # the shell's exit code for Ctrl-C


def command(
    speed: Annotated[float, typer.Option(min=0.1, max=100, metavar="N", help="Times real time.")] = 3.0,
    browser: Annotated[bool, typer.Option(help="Open the map, if there is a desktop to open it on.")] = True,
    keep: Annotated[Path | None, typer.Option(metavar="DIR", help="Leave the site's files in this new folder.")] = None,
) -> None:
    """Watch a simulated truck and two shots being located, by real node and fusion processes on this computer."""
    if keep and keep.exists() and (not keep.is_dir() or any(keep.iterdir())):
        raise InputError(f"{keep} is there already. Give --keep a new or empty folder.")

    def started(site: Site) -> None:
        address = f"http://{site.fusion.http}/"
        typer.echo(f"Fusion is up, and {len(site.nodes)} nodes are starting. The map is at {address}", err=True)
        if browser and _has_desktop():
            threading.Thread(target=webbrowser.open, args=(address,), daemon=True).start()  # some browsers block

    typer.echo("Simulating a minute in a valley: a truck drives through, and two shots are fired.", err=True)
    with stop_on_signals() as stop, nullcontext(keep) if keep else TemporaryDirectory(prefix="soundpost-") as folder:
        try:
            scores = run_demo(Path(folder), speed, stop, started)
        except Stopped:
            raise typer.Exit(_INTERRUPTED) from None
    typer.echo(f"\nError against the truth:\n{score_text(scores)}")
    if not all(score.scored for score in scores):
        typer.echo("Something was not found. Run it with --keep DIR, and read the logs.", err=True)
        raise typer.Exit(1)
    after = f"soundpost report {keep} --truth {keep / 'truth.csv'}" if keep else "soundpost init DIR, for your own site"
    typer.echo(f"Next: {after}", err=True)


def _has_desktop() -> bool:
    """Without one, Python would start a text browser in this very terminal."""
    if sys.platform in ("darwin", "win32"):
        return "SSH_CONNECTION" not in os.environ
    return any(os.environ.get(name) for name in ("DISPLAY", "WAYLAND_DISPLAY", "BROWSER"))
