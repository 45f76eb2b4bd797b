"""Whether the recordings can be read, are timed well enough, and were made at the same time."""

from collections import defaultdict
from collections.abc import Iterator, Mapping

import numpy as np

from soundpost.checkup.findings import AudioFile, Finding, named
from soundpost_common.errors import InputError
from soundpost_common.site import Node, Site
from soundpost_common.tables.paths import read_path
from soundpost_common.times import format_time
from soundpost_node.audio.files import Recording

_COARSE = 0.005  # seconds, in which sound travels nearly 2 m
_UNSET_CLOCK = 978_307_200  # 2001: recorders that lost their clock begin in 1970 or 2000
_LISTENED = 2.0  # seconds
_FULL_SCALE = 0.99
_CLIPPED_SHARE = 0.01
_LOSSY = (".mp3", ".ogg", ".oga", ".opus")


def files_of(node: Node, recording: Recording) -> Iterator[AudioFile]:
    """The files that are played, in order."""
    for take in (piece.take for piece in recording.pieces):
        for sound in take.sounds:
            seconds = sound.frames / sound.rate
            yield AudioFile(
                node.id, sound.path, take.start, seconds, sound.rate, sound.channels, take.origin, take.resolution
            )


def check_recording(node: Node, recording: Recording) -> Iterator[Finding]:
    """One node's files, and a moment of its sound."""
    for note in recording.notes:
        yield Finding("warning", note)
    sounds = [sound for piece in recording.pieces for sound in piece.take.sounds]
    if node.start is None and (doubts := [(s.path, s.stamp.note) for s in sounds if s.stamp and s.stamp.note]):
        more = f" (one of {len(doubts)} such files of this node)" if len(doubts) > 1 else ""
        yield Finding("warning", f"{doubts[0][0]}: {doubts[0][1]}{more}. If its start is wrong, give the node a start.")
    if node.start is None and recording.start < _UNSET_CLOCK:
        yield Finding("warning", f"Node {node.id}: it begins at {format_time(recording.start)}. Was its clock set?")
    if "bearing" in node.detect and any(sound.path.suffix.lower() in _LOSSY for sound in sounds):
        yield Finding("warning", f"Node {node.id}: lossy audio blurs the phases that bearings need. Use WAV or FLAC.")
    start, end = max(recording.runs, key=lambda run: run[1] - run[0])
    if len(runs := recording.runs) > 1:
        share = sum(last - first for first, last in runs) / (recording.end - recording.start)
        yield Finding(
            "note", f"Node {node.id}: {len(runs)} stretches with gaps between, covering {share:.0%} of the time."
        )
    middle = (start + end) / 2
    blocks = [block.samples for block in recording.blocks(max(start, middle - _LISTENED / 2), middle + _LISTENED / 2)]
    if blocks:
        samples = np.concatenate(blocks)
        flat, clipped = np.ptp(samples, axis=0) == 0, (np.abs(np.abs(samples) - 1) < 1 - _FULL_SCALE).mean(0)
        for fault, found in (("silent", flat), ("clipped", clipped > _CLIPPED_SHARE)):
            if channels := ", ".join(str(channel) for channel, bad in zip(node.channels, found, strict=True) if bad):
                when = format_time(middle)
                yield Finding("warning", f"Node {node.id}: channel {channels} is {fault} at {when}. Check channels.")


def check_timing(site: Site, recordings: Mapping[str, Recording]) -> Iterator[Finding]:
    """The nodes' clocks against each other."""
    coarse = defaultdict(list)
    for node in site.nodes:
        if node.id in recordings and "transient" in node.detect:
            take = max((piece.take for piece in recordings[node.id].pieces), key=lambda take: take.resolution)
            if take.resolution > _COARSE:
                coarse[take.origin, take.resolution].append(node.id)
    for (origin, resolution), ids in coarse.items():
        yield Finding(
            "warning",
            f"{named(ids)}: the {origin} gives the start only to {resolution:g} s, which is too coarse for arrivals: "
            f"sound travels {resolution * site.speed_of_sound:.0f} m in that time. "
            "Unless GPS starts these recorders on the second, give each an exact start.",
        )
    runs = sorted((*run, name) for name, recording in recordings.items() for run in recording.runs)
    shared, latest = set(), (-np.inf, "")
    for start, end, name in runs:
        if start < latest[0] and name != latest[1]:
            shared |= {name, latest[1]}
        latest = max(latest, (end, name))
    if len(recordings) > 1 and (alone := [name for name in recordings if name not in shared]):
        yield Finding(
            "warning", f"{named(alone)}: recorded at no time that another node did. Check start and timezone."
        )


def check_poses(site: Site, node: Node, recording: Recording | None) -> Iterator[Finding]:
    """A moving node's log, against its audio."""
    if node.poses is None:
        if node.gpsd and recording and not node.device:
            yield Finding("error", f'Node {node.id}: gpsd cannot place a recording. Add a log: poses = "drive.gpx".')
        return
    try:
        times = read_path(node.poses, site.frame, site.timezone).times
    except InputError as error:
        yield Finding("error", str(error))
        return
    if recording and (times[-1] < recording.start or times[0] > recording.end):
        span = f"{format_time(times[0])} to {format_time(times[-1])}"
        yield Finding("error", f"{node.poses}: it runs from {span}, when there is no audio. Check the time zones.")
