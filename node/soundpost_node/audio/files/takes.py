"""From a node's `audio` key to takes: the files that were recorded at one time, with the channels that it wants."""

import bisect
import filecmp
import itertools
import os
import statistics
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from datetime import UTC
from pathlib import Path

import numpy as np

from soundpost_common.arrays import Floats
from soundpost_common.errors import InputError
from soundpost_common.site import Node, Site
from soundpost_common.text import natural_order
from soundpost_common.times import NoZone, parse_zone, unix_time
from soundpost_node.audio.block import pick_columns
from soundpost_node.audio.files.sound import Sound, probe
from soundpost_node.audio.files.stamps import ROUNDED, named_before

_UNCOMPRESSED = (".wav", ".wave", ".bwf", ".rf64", ".w64", ".aif", ".aiff", ".aifc", ".caf", ".au")
ENDINGS = frozenset((*_UNCOMPRESSED, ".flac", ".mp3", ".ogg", ".oga", ".opus"))


@dataclass(frozen=True, slots=True)
class Take:
    """Files that lie side by side, and the `columns` of all their channels that the node uses.

    `start` is the Unix time of the first frame, `origin` says where that was found, and `resolution` to what
    seconds it was written.
    """

    sounds: tuple[Sound, ...]
    columns: tuple[int, ...]
    start: float
    origin: str
    resolution: float

    @property
    def rate(self) -> int:
        return self.sounds[0].rate

    @property
    def frames(self) -> int:
        return min(sound.frames for sound in self.sounds)

    @property
    def end(self) -> float:
        return self.time_of(self.frames)

    def time_of(self, frame: float) -> float:
        """A frame's Unix time, by the true rate where the recorder measured it."""
        return self.start + self._along(frame, 0)

    def frame_at(self, time: float) -> int:
        """The frame nearest to a Unix time, from 0 to `frames`."""
        return round(min(max(self._along(time - self.start, 1), 0), self.frames))

    def read(self, first: int, end: int, size: int, warn: Callable[[str], None]) -> Iterator[Floats]:
        """The node's channels from frame `first` up to `end`, cut at multiples of `size`."""
        for parts in zip(*(sound.read(first, end, size, warn) for sound in self.sounds), strict=False):
            shortest = min(map(len, parts))
            samples = parts[0] if len(parts) == 1 else np.hstack([part[:shortest] for part in parts])
            yield pick_columns(samples, self.columns)

    def _along(self, value: float, axis: int) -> float:
        """Seconds from frames (axis 0), or frames from seconds (axis 1), along the line between two anchors."""
        stamp = self.sounds[0].stamp
        if stamp is None or len(stamp.anchors) < 2:
            return value * self.rate if axis else value / self.rate
        index = bisect.bisect(stamp.anchors, value, 1, len(stamp.anchors) - 1, key=lambda anchor: anchor[axis])
        before, after = stamp.anchors[index - 1 : index + 1]
        slope = (after[1 - axis] - before[1 - axis]) / (after[axis] - before[axis])
        return before[1 - axis] + (value - before[axis]) * slope


def find_takes(site: Site, node: Node, notes: list[str]) -> list[Take]:
    """A node's takes in order of time. What is amiss but can be worked round is added to `notes`."""
    where = f"{site.path}: node '{node.id}'"
    if node.audio is None:
        raise InputError(f'{where} has no audio to play. Add audio = "FILE", or a folder or a glob.')
    unread: dict[Path, InputError] = {}
    patterns = node.audio if isinstance(node.audio, tuple) else (node.audio,)
    tracks = [_sounds(pattern, where, unread) for pattern in patterns]
    notes += [f"{str(error).rpartition('. ')[0]}, so it is skipped." for error in unread.values()]
    notes += [f"{s.path}: it {s.damage}, and is read as far as it goes." for t in tracks for s in t if s.damage]
    sounds = [sound for track in tracks for sound in track]
    if node.start is not None and not all(sound.stamp for sound in sounds):
        takes = _end_to_end(tracks, node, node.start, where, list(unread.values()))
    else:
        takes = _by_stamps(sounds, len(tracks), site, node, notes, list(unread))
    if unread and len(takes) == 1 and len(takes[0].sounds) > 1:
        raise next(iter(unread.values()))  # it may be a channel, and the others would move up into its place
    return takes


def _sounds(pattern: Path, where: str, unread: dict[Path, InputError]) -> list[Sound]:
    paths, sounds, errors = audio_paths(pattern), [], {}
    if not paths:
        raise InputError(
            f"{where} audio: there is no audio file at {pattern}. Paths start from the site file's folder."
        )
    for path in sorted(paths, key=lambda path: natural_order(str(path))):
        try:
            sounds.append(probe(path))
        except InputError as error:
            errors[path] = error
    if not sounds:
        raise next(iter(errors.values()))
    unread |= errors
    return sounds


def audio_paths(pattern: Path) -> list[Path]:
    """A file; or the audio in a folder and those below it, or that a glob matches. Hidden files are left out."""
    if os.path.isfile(pattern):  # noqa: PTH113 (Path.is_file raises where a folder is closed to us)
        return [pattern]
    root = next((folder for folder in (pattern, *pattern.parents) if os.path.isdir(folder)), Path())  # noqa: PTH112
    glob = "".join(f"[{c.lower()}{c.upper()}]" if c.isalpha() and c.isascii() else c for c in pattern.suffix)
    try:
        rest = pattern.relative_to(root)
        matches = [root] if root == pattern else list(root.glob(str(rest).removesuffix(rest.suffix) + glob))
        found = {path for match in matches for path in (match.rglob("*") if match.is_dir() else [match])}
    except (OSError, ValueError):
        return []
    depth = len(root.parts)
    return [
        path
        for path in found
        if path.suffix.lower() in ENDINGS and not any(part.startswith((".", "$")) for part in path.parts[depth:])
    ]


def _end_to_end(
    tracks: Sequence[list[Sound]], node: Node, start: float, where: str, unread: list[InputError]
) -> list[Take]:
    """Files without times follow each other in order of name, unless it takes all of them to make up the channels."""
    if len(tracks) == 1 and _columns(tracks[0][:1], node) is None:
        tracks = [[sound] for sound in tracks[0]]
        if sum(track[0].channels for track in tracks) >= 2 * max(node.channels):
            raise InputError(f"{where} audio: it is not clear which file is which channel. List a glob for each.")
    if unread:
        raise InputError(f"{unread[0]} The files of this node have no times, so none can be skipped.")
    if len(set(map(len, tracks))) > 1:
        raise InputError(f"{where} audio: the channels have different numbers of files. Give each the same number.")
    takes: list[Take] = []
    frames = 0
    for sounds in zip(*tracks, strict=True):
        if takes and takes[-1].rate != sounds[0].rate:
            start, frames = takes[-1].end, 0
        origin = "the end of the file before" if takes else "start in the site file"
        takes.append(_take(sounds, node, start + frames / sounds[0].rate, origin, 0.0))
        frames += takes[-1].frames
    return takes


def _by_stamps(
    sounds: list[Sound], tracks: int, site: Site, node: Node, notes: list[str], unread: list[Path]
) -> list[Take]:
    """Files with the same time lie side by side. The site file's `start` moves them all by the same amount."""
    zone = parse_zone(node.timezone) if node.timezone else site.timezone or (None if node.start is None else UTC)
    timed = []
    for sound in sounds:
        if sound.stamp is None:
            raise InputError(
                f"{sound.path}: neither its metadata nor its name says when it begins. "
                f"In {site.path}, give node '{node.id}' the time of its first sample, "
                'as in start = "2026-05-28T20:26:40Z".'
            )
        try:
            timed.append((unix_time(sound.stamp.moment, zone), sound.stamp, sound))
        except NoZone:
            raise InputError(
                f"{sound.path}: it begins at {sound.stamp.moment} by its {sound.stamp.origin}, in no stated time zone. "
                f'In {site.path}, add the recorder\'s zone to [site] or the node, as in timezone = "UTC" or "UTC-6".'
            ) from None
        except InputError as error:
            raise InputError(f"{sound.path}: {error}") from None
    timed.sort(key=lambda item: item[0])
    groups = [list(group) for _, group in itertools.groupby(timed, key=lambda item: item[0])]
    _refuse_lost_first_file(timed[0][2], timed[0][0], node, unread)
    usual = min(statistics.multimode(map(len, groups)))
    copies = {
        group[0][0]: pair
        for group in groups
        if len(group) > usual > 1 and (pair := _copied([item[2] for item in group]))
    }
    most = max(len(group) for group in groups if group[0][0] not in copies)
    takes: list[Take] = []
    for group in groups:
        (start, stamp, first), together = group[0], [item[2] for item in group]
        if tracks == 1 and _columns([first], node) is not None:
            notes += [f"{sound.path}: it begins with {first.path.name}, and is not used." for sound in together[1:]]
            together = [first]
        elif pair := copies.get(start):
            notes.append(f"{pair[0]}: it is the same as {pair[1]}, so their take is skipped. Remove the copy.")
            continue
        elif len(together) < most and most >= tracks:
            notes.append(f"{first.path}: a file for another channel of it is missing, so it is skipped.")
            continue
        origin, resolution = stamp.origin, stamp.resolution
        if node.start is not None:
            start = node.start + (start - timed[0][0])
            if not takes:
                origin, resolution = "start in the site file", 0.0
            elif origin in ROUNDED and abs(start - takes[-1].end) < resolution:
                start, origin = takes[-1].end, "the end of the file before"
        takes.append(_take(together, node, start, origin, resolution))
    return takes


def _refuse_lost_first_file(first: Sound, stamped: float, node: Node, unread: list[Path]) -> None:
    """`start` times the first file. If that is lost, the next would take its time and move all the others with it."""
    if node.start is None or abs(node.start - stamped) < first.frames / first.rate / 2:
        return
    if lost := next((path for path in unread if named_before(path.stem, first.path.stem)), None):
        raise InputError(
            f"{lost}: it cannot be read, and the start of node '{node.id}' may be its time. "
            f"Move it away, and set start to the time at which {first.path.name} begins."
        )


def _copied(sounds: Sequence[Sound]) -> tuple[Path, Path] | None:
    """Two of these files that are the same to the byte. Taken for a channel, one would displace the others."""
    pairs = itertools.combinations((sound.path for sound in sounds), 2)
    return next((pair for pair in pairs if filecmp.cmp(*pair, shallow=False)), None)


def _columns(sounds: Sequence[Sound], node: Node) -> tuple[int, ...] | None:
    """Where the node's channels are among those of these files; None if they have too few."""
    if len(sounds) == 1 and set(node.channels) <= set(sounds[0].inputs):
        return tuple(map(sounds[0].inputs.index, node.channels))
    enough = max(node.channels) <= sum(sound.channels for sound in sounds)
    return tuple(channel - 1 for channel in node.channels) if enough else None


def _take(sounds: Sequence[Sound], node: Node, start: float, origin: str, resolution: float) -> Take:
    first = sounds[0]
    for other in sounds[1:]:
        if other.rate != first.rate:
            raise InputError(
                f"{other.path}: its rate is {other.rate} Hz, but that of {first.path.name} is {first.rate} Hz. "
                "The channels of one node must come from one recorder."
            )
    if (columns := _columns(sounds, node)) is None:
        count = sum(sound.channels for sound in sounds)
        raise InputError(
            f"{first.path}: node '{node.id}' uses channel {max(node.channels)}, but this take has only {count}. "
            "Correct its channels or mics. With a file for each channel, all must begin at the same time."
        )
    return Take(tuple(sounds), columns, start, origin, resolution)
