"""`soundpost check`."""

import itertools
import os
from collections import Counter
from collections.abc import Iterator, Sequence
from typing import Annotated

import typer

from soundpost.checkup import Checkup, check_site
from soundpost.cli.options import SitePath
from soundpost.output import destination
from soundpost_common.errors import InputError
from soundpost_common.times import format_time

_FILES_SHOWN = 20


def command(
    site: SitePath,
    all_files: Annotated[bool, typer.Option("--all", help=f"List every file, not only {_FILES_SHOWN} a node.")] = False,
) -> None:
    """Find what is wrong with a site: its file, geometry, bands and recordings. Errors exit 2; warnings exit 0."""
    checkup = check_site(site)
    errors = [finding.message for finding in checkup.findings if finding.level == "error"]
    with destination(None) as stream:
        for line in _report(checkup, all_files):
            print(line.replace(f"{checkup.site.path.parent}{os.sep}", ""), file=stream)
    if errors:
        raise InputError("\nerror: ".join(errors))


def _report(checkup: Checkup, all_files: bool) -> Iterator[str]:
    site, frame = checkup.site, checkup.site.frame
    globe = f"origin {frame.latitude:.6f}, {frame.longitude:.6f}, {frame.height:g} m" if frame else "not on the globe"
    yield f"Site {site.name}: {_counted(len(site.nodes), 'node')}, {globe}, sound at {site.speed_of_sound:.1f} m/s"
    nodes = [
        [
            node.id,
            *(f"{value:z.1f}" for value in node.position),
            f"{round(node.heading, 1) % 360:.1f}" if node.mics else "",
            ",".join(map(str, node.channels)),
            ", ".join(node.detect),
            f"device {node.device}" if node.device else "audio" if node.audio else "",
        ]
        for node in site.nodes
    ]
    yield from _table(["node", "east", "north", "up", "heading", "channels", "detects", "from"], nodes)
    files = []
    for node, group in itertools.groupby(checkup.files, key=lambda file: file.node):
        rows = [
            [node, file.path.name, format_time(file.start), f"{file.seconds:.1f}", str(file.rate), file.origin]
            for file in group
        ]
        if not all_files and len(rows) > _FILES_SHOWN:
            rows[_FILES_SHOWN - 1 : -1] = [[node, f"({len(rows) - _FILES_SHOWN} more: use --all)", "", "", "", ""]]
        files += rows
    if files:
        yield from _table(["node", "file", "start", "seconds", "rate", "start from"], files)
    yield ""
    yield from (f"{finding.level}: {finding.message}" for finding in checkup.findings if finding.level != "error")
    counts = Counter(finding.level for finding in checkup.findings)
    yield f"{_counted(counts['error'], 'error')}, {_counted(counts['warning'], 'warning')}."


def _counted(count: int, noun: str) -> str:
    return f"{count} {noun}{'s' * (count != 1)}"


def _table(header: Sequence[str], rows: Sequence[Sequence[str]]) -> Iterator[str]:
    widths = [max(map(len, column)) for column in zip(header, *rows, strict=True)]
    yield ""
    for row in (header, *rows):
        yield "  ".join(cell.ljust(width) for cell, width in zip(row, widths, strict=True)).rstrip()
