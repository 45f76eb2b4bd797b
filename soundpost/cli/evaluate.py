"""`soundpost evaluate`."""

from dataclasses import asdict
from pathlib import Path
from typing import Annotated, Literal

import typer

from soundpost.cli.options import Out
from soundpost.evaluation import DEFAULT_GATE, evaluate
from soundpost.evaluation.display import aligned, score_table
from soundpost.output import destination, write_records

Gate = Annotated[float, typer.Option(metavar="METRES", help="Within this an estimate belongs to a source.")]
Events = Annotated[bool, typer.Option("--events", help="Take every row of the truth as an event.")]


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
    scores = evaluate(estimates, truth, site=site, gate=gate, events=events)
    out = None if str(out) == "-" else out
    ending = out.suffix.lower() if out else ""
    format = format or ("csv" if ending == ".csv" else "jsonl" if "json" in ending else "table")
    if format == "table":
        with destination(out) as stream:
            stream.write(aligned(score_table(scores)))
    else:
        write_records(map(asdict, scores), format, out)
