"""`soundpost check`."""

import itertools
import os
from collections import Counter
from collections.abc import Iterator, Sequence
from typing import Annotated

import typer

from soundpost.checkup import AudioFile, Checkup, check_site
from soundpost.cli.options import SitePath
from soundpost.output import destination
from soundpost.output.wording import aligned, counted, printable
from soundpost_common.errors import InputError
from soundpost_common.site import Node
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
            print(printable(line.replace(f"{checkup.site.path.parent}{os.sep}", "")), file=stream)
    if errors:
        raise InputError("\nerror: ".join(errors))


def _report(checkup: Checkup, all_files: bool) -> Iterator[str]:
    site, frame = checkup.site, checkup.site.frame
    globe = f"origin {frame.latitude:.6f}, {frame.longitude:.6f}, {frame.height:g} m" if frame else "not on the globe"
    yield f"Site {site.name}: {counted(len(site.nodes), 'node')}, {globe}, sound at {site.speed_of_sound:.1f} m/s"
    yield from ["", *aligned(list(_node_rows(site.nodes))), ""]
    if checkup.files:
        yield from [*aligned(list(_file_rows(checkup.files, all_files))), ""]
    yield from (f"{finding.level}: {finding.message}" for finding in checkup.findings if finding.level != "error")
    counts = Counter(finding.level for finding in checkup.findings)
    yield f"{counted(counts['error'], 'error')}, {counted(counts['warning'], 'warning')}."


def _node_rows(nodes: Sequence[Node]) -> Iterator[list[str]]:
    yield ["node", "east", "north", "up", "heading", "channels", "detects", "from"]
    for node in nodes:
        yield [
            node.id,
            *(f"{value:z.1f}" for value in node.position),
            f"{round(node.heading, 1) % 360:.1f}" if node.mics else "",
            ",".join(map(str, node.channels)),
            ", ".join(node.detect),
            f"device {node.device}" if node.device else "audio" if node.audio else "",
        ]


def _file_rows(files: Sequence[AudioFile], all_files: bool) -> Iterator[list[str]]:
    yield ["node", "file", "start", "seconds", "rate", "start from"]
    for node, group in itertools.groupby(files, key=lambda file: file.node):
        rows = [
            [node, file.path.name, format_time(file.start), f"{file.seconds:.1f}", str(file.rate), file.origin]
            for file in group
        ]
        if not all_files and len(rows) > _FILES_SHOWN:
            rows[_FILES_SHOWN - 1 : -1] = [[node, f"({len(rows) - _FILES_SHOWN} more: use --all)", "", "", "", ""]]
        yield from rows
