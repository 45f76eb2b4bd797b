"""The command line. Each command lives in the module of its name, as the function `command`."""

import importlib
import logging
import os
import sys
from importlib.metadata import version
from typing import Annotated

import typer

from soundpost_common.errors import InputError

COMMANDS = {
    "Get started": ("demo", "init", "check", "devices", "plan"),
    "Run a site": ("node", "fusion", "keys", "export"),
    "Work on recordings and tables": ("replay", "measure", "locate", "calibrate", "report"),
    "Try things out": ("simulate", "evaluate"),
}


def _show_version(wanted: bool) -> None:
    if wanted:
        print(f"soundpost {version('soundpost')}")
        raise typer.Exit


def _root(
    _version: Annotated[
        bool, typer.Option("--version", help="Print the version.", is_eager=True, callback=_show_version)
    ] = False,
) -> None:
    """Locate and track sounds with a network of microphones. Start with `soundpost demo`."""


def build_app(wanted: str | None = None) -> typer.Typer:
    """The application. When `wanted` names a command only that one is loaded, which keeps a node small and quick."""
    app = typer.Typer(
        no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False, rich_markup_mode="markdown"
    )
    app.callback()(_root)
    panels = {name: panel for panel, names in COMMANDS.items() for name in names}
    for name in [wanted] if wanted in panels else panels:
        app.command(name, rich_help_panel=panels[name])(importlib.import_module(f"{__name__}.{name}").command)
    return app


def main() -> None:
    """Run a command. Bad input is one message and exit 2."""
    for variable in ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"):
        os.environ.setdefault(variable, "1")  # the matrices are small, so BLAS threads would only fight
    logging.basicConfig(format="%(levelname)s: %(message)s", level=logging.WARNING)
    for package in ("soundpost", "soundpost_node", "soundpost_fusion", "soundpost_common"):
        logging.getLogger(package).setLevel(logging.DEBUG if os.environ.get("SOUNDPOST_DEBUG") else logging.INFO)
    try:
        build_app(sys.argv[1] if len(sys.argv) > 1 else None)(prog_name="soundpost")
    except InputError as error:
        print(f"error: {error}", file=sys.stderr)
        sys.exit(2)
