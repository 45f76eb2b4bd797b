"""A node's files as one stream of blocks, with gaps marked and overlaps trimmed."""

import bisect
import logging
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from soundpost_common.site import Node, Site
from soundpost_node.audio.block import Block
from soundpost_node.audio.files.takes import Take, find_takes

log = logging.getLogger(__name__)

_STAMP_ERROR = 0.011  # seconds by which stamps of files that follow on may disagree, besides their clocks' drift
_DRIFT = 100e-6
_WIDEST_SEAM = 0.05
_COMPARED_FRAMES = 64
_NOTES_LOGGED = 10


@dataclass(frozen=True, slots=True)
class Piece:
    """A take from its frame `first` on. That frame is number `index` of its unbroken run."""

    take: Take
    first: int
    index: int

    @property
    def start(self) -> float:
        return self.take.time_of(self.first)


@dataclass(frozen=True)
class Recording:
    """All of a node's audio. It holds no open file, and can be pickled. `notes` tell what was worked round."""

    pieces: tuple[Piece, ...]
    notes: tuple[str, ...] = ()

    @property
    def start(self) -> float:
        """Unix time of the first frame."""
        return self.pieces[0].start

    @property
    def end(self) -> float:
        """Unix time just after the last frame."""
        return self.pieces[-1].take.end

    @property
    def runs(self) -> list[tuple[float, float]]:
        """The start and end of each stretch of unbroken audio."""
        runs: list[tuple[float, float]] = []
        for piece in self.pieces:
            runs.append((runs.pop()[0] if runs and piece.index else piece.start, piece.take.end))
        return runs

    def between(self, start: float | None, end: float | None) -> "Recording":
        """Only the files that these times touch, which is less to send to another process. There may be none."""
        low = 0 if start is None else bisect.bisect_left(self.pieces, start, key=lambda piece: piece.take.end)
        high = len(self.pieces) if end is None else bisect.bisect(self.pieces, end, key=lambda piece: piece.start)
        return Recording(self.pieces[low:high])

    def blocks(
        self,
        start: float | None = None,
        end: float | None = None,
        *,
        seconds: float = 1.0,
        warn: Callable[[str], None] = log.warning,
    ) -> Iterator[Block]:
        """The audio between two Unix times, in blocks of at most `seconds`.

        A frame has the same index however it is reached, and ranges that meet share no frame and leave none out.
        `warn` is told of damage that only reading finds.
        """
        for piece in self.between(start, end).pieces:
            take, first, index = piece.take, piece.first, piece.index
            frame = first if start is None else max(first, take.frame_at(start))
            last = take.frames if end is None else take.frame_at(end)
            for samples in take.read(frame, last, max(round(seconds * take.rate), 1), warn) if frame < last else ():
                yield Block(samples, float(take.rate), take.time_of(frame), index + frame - first)
                frame += len(samples)


def open_recording(site: Site, node: Node, *, quiet: bool = False) -> Recording:
    """Find a node's files and put them in order of time. Unless `quiet`, what is amiss with them is logged.

    Raises:
        InputError: if there is no audio, it lacks the node's channels, or its time or time zone is not known.
    """
    notes: list[str] = []
    pieces: list[Piece] = []
    for take in find_takes(site, node, notes):
        if len({sound.frames for sound in take.sounds}) > 1:
            notes.append(f"{take.sounds[0].path}: its channels differ in length, so it ends with the shortest.")
        if piece := _following(pieces[-1], take, notes) if pieces else Piece(take, 0, 0):
            pieces.append(piece)
    if not quiet:
        for note in notes[:_NOTES_LOGGED]:
            log.warning("%s", note)
        if len(notes) > _NOTES_LOGGED:
            log.warning(
                "Node '%s' has %d more such files. `soundpost check` lists them.", node.id, len(notes) - _NOTES_LOGGED
            )
    return Recording(tuple(pieces), tuple(notes))


def _following(last: Piece, take: Take, notes: list[str]) -> Piece | None:
    """How a take joins the one before it. Each keeps its own time, so errors do not add up along a run."""
    before, path = last.take, take.sounds[0].path
    onward = last.index + before.frames - last.first if take.rate == before.rate else 0
    gap = take.start - before.end
    if abs(gap) <= min(_STAMP_ERROR + _DRIFT * (before.end - before.start), _WIDEST_SEAM) and take.end > before.end:
        return Piece(take, 0, onward)
    if gap > 0:
        return Piece(take, 0, 0)
    first = take.frame_at(before.end)
    if first == take.frames:
        notes.append(f"{path}: {before.sounds[0].path.name} already covers its time, so it is skipped.")
        return None
    notes.append(f"{path}: its first {-gap:.3g} s overlap {before.sounds[0].path.name}, and are skipped.")
    return Piece(take, first, onward if onward and _repeats(before, take, first) else 0)


def _repeats(before: Take, take: Take, first: int) -> bool:
    """Whether the overlap is the same audio twice. If it is not, the seam would click, so it counts as a gap."""
    count = min(_COMPARED_FRAMES, first, before.frames)
    ends = (before, before.frames), (take, first)
    ours, theirs = (list(one.read(end - count, end, end + 1, log.warning)) for one, end in ends)
    return bool(ours and theirs) and np.array_equal(ours[0], theirs[0])
