"""`soundpost calibrate`."""

from pathlib import Path
from typing import Annotated

import tomli_w
import typer

from soundpost.cli import options as shared
from soundpost.cli.progress import progress_bar
from soundpost.offline.calibration import calibrate
from soundpost.offline.recordings import measure
from soundpost.offline.workers import all_cores
from soundpost.output import write_records
from soundpost_common.errors import InputError
from soundpost_common.records import Bias
from soundpost_common.site import Node, load_site
from soundpost_common.site.load import surveyed_headings
from soundpost_common.survey import North
from soundpost_common.tables.paths import read_path
from soundpost_fusion.options import Options


def command(
    site: shared.SitePath,
    truth: Annotated[Path | None, typer.Option(metavar="FILE", help="The source's GPS track, as GPX or CSV.")] = None,
    from_store: Annotated[bool, typer.Option("--from-store", help="Use the bearings that the service stored.")] = False,
    format: shared.Format = None,
    out: shared.Out = None,
) -> None:
    """Find which way each array really points, from a recorded drive, and print its corrected site entry.

    With --format or --out it gives `bias` records instead.
    """
    shared.refuse_overwriting(out, truth)
    loaded = load_site(site)
    arrays = [node for node in loaded.nodes if "bearing" in node.detect]
    if not arrays:
        raise InputError(f"{site}: no node finds bearings, so there is no heading to calibrate.")
    north, surveyed = surveyed_headings(loaded)
    path = read_path(truth, loaded.frame, loaded.timezone) if truth else None
    with progress_bar("Calibrating") as progress:
        if from_store:
            from soundpost.stored import stored_measurements

            measurements = stored_measurements(loaded)
        else:
            measurements = measure(loaded, workers=all_cores(), progress=progress)
        biases = calibrate(measurements, Options.of(loaded), path)
    if format or out:
        write_records(biases, format, out)
    else:
        found = {bias.node: bias for bias in biases}
        entries = (_entry(node, found.get(node.id), north, surveyed[node.id], tracked=bool(truth)) for node in arrays)
        print("\n\n".join(entries))


def _entry(node: Node, bias: Bias | None, north: North, surveyed: float, *, tracked: bool) -> str:
    entry = "[[node]]\n" + tomli_w.dumps({"id": node.id})
    if bias is None:
        why = "its bearings do not follow the track" if tracked else "the source must move among three or more arrays"
        return f"{entry}# heading not revealed: {why}"
    heading = (node.heading - bias.bearing) % 360
    note = f"from true north, +/- {bias.bearing_sigma:.2f}; a change of {-bias.bearing:+.2f}"
    entry += f"heading = {heading:.2f}  # {note}"
    if north != "true":
        entry += f"\n# The site file counts from {north} north, so write {(surveyed - bias.bearing) % 360:.2f} there."
    return entry
