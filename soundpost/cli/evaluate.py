"""`soundpost evaluate`."""

from dataclasses import asdict
from pathlib import Path
from typing import Annotated, Literal

import typer

from soundpost.cli.options import Events, Gate, Out, refuse_overwriting
from soundpost.evaluation import DEFAULT_GATE, evaluate
from soundpost.evaluation.display import score_text
from soundpost.output import destination, format_of, write_records
from soundpost_common.errors import InputError


def command(
    estimates: Annotated[Path, typer.Argument(help="JSON lines, CSV or GeoJSON.", show_default=False)],
    truth: Annotated[Path, typer.Argument(help="A CSV or GPX file of times and places.", show_default=False)],
    site: Annotated[Path | None, typer.Option(metavar="FILE", help="Gives the truth's origin and time zone.")] = None,
    gate: Gate = DEFAULT_GATE,
    events: Events = False,
    format: Annotated[
        Literal["table", "jsonl", "csv"] | None, typer.Option(help="Default: by the ending of --out, else table.")
    ] = None,
    out: Out = None,
) -> None:
    """Score estimates against the truth."""
    refuse_overwriting(out, estimates, truth)
    scores = evaluate(estimates, truth, site=site, gate=gate, events=events)
    out = None if str(out) == "-" else out
    if (chosen := format or format_of(out)) == "geojson":
        raise InputError(f"{out}: scores have no place on a map. Use .csv, .jsonl or .txt.")
    if chosen == "table":
        with destination(out) as stream:
            stream.write(score_text(scores))
    else:
        write_records(map(asdict, scores), chosen, out)
