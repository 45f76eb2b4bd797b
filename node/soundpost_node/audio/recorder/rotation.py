"""Keeps a node's audio in rotating files, without filling the disk or holding up the node."""

import logging
import queue
import re
import shutil
import threading
from collections import deque
from contextlib import suppress
from datetime import UTC, datetime
from pathlib import Path
from urllib.parse import quote

from soundpost_common.errors import InputError
from soundpost_common.site import Node
from soundpost_node.audio.block import Block
from soundpost_node.audio.recorder.writer import SECTOR, SIGNATURE, WavWriter

log = logging.getLogger(__name__)

FILE_SECONDS = 300.0  # files end at multiples of this on the clock, so those of all nodes line up
SYNC_SECONDS = 5.0  # the most audio that a power cut takes from a file
MAX_STRAY = 0.005  # seconds between a block's time and what the header implies, beyond which a new file starts
MAX_FILE_BYTES = 1 << 30  # well inside the limits of WAV and FAT
BACKLOG_BYTES = 32 << 20  # audio that may wait for a slow card: 20 s of 8 channels at 48 kHz
RESERVE_SHARE, MAX_RESERVE = 0.1, 2 << 30  # of the disk is left free, for the spool and the system
CLOSE_SECONDS = 20.0  # a dead disk must not keep a node from stopping


class Recorder:
    """Writes blocks to `folder` on a thread of its own. When the disk runs low, this node's oldest files go.

    Attributes:
        deleted_files: old recordings removed to make room.
        problem: why audio is not being kept now; None while it is.
    """

    def __init__(self, folder: Path, node: Node) -> None:
        if folder.is_file():
            raise InputError(f"{folder} is a file. Give --record a folder; it is made if it is missing.")
        self.deleted_files = 0
        self.problem: str | None = None
        self._folder, self._node = folder, node
        self._prefix = quote(node.id, safe="").replace(".", "%2E") + "_"
        self._own_name = re.compile(re.escape(self._prefix) + r"\d{8}T\d{6}\.\d{3}Z(~\d+)?\.wav")
        self._waiting: queue.SimpleQueue[Block | None] = queue.SimpleQueue()
        self._bytes_in = self._bytes_out = 0  # as with the seconds below, one counter for each thread
        self._seconds_refused = self._seconds_failed = 0.0
        self._refusing = False
        self._writer: WavWriter | None = None
        self._unsynced = 0.0
        self._oldest: deque[tuple[Path, int]] | None = None  # with their sizes; listed at most once for each file
        self._thread = threading.Thread(target=self._work, name="recorder", daemon=True)
        self._thread.start()

    @property
    def lost_seconds(self) -> float:
        """Audio that could not be kept."""
        return self._seconds_refused + self._seconds_failed

    def write(self, block: Block) -> None:
        """Queue a block, which must not be changed afterwards. This neither waits nor fails."""
        behind = self._bytes_in - self._bytes_out > BACKLOG_BYTES
        if behind:
            self._seconds_refused += block.end - block.start
            if not self._refusing:
                log.warning("%s: the disk is too slow, so audio is left out of the recording", self._folder)
        elif len(block.samples):
            self._bytes_in += block.samples.nbytes
            self._waiting.put(block)
        self._refusing = behind

    def close(self) -> None:
        """Write what is waiting, and finish the file."""
        self._waiting.put(None)
        self._thread.join(CLOSE_SECONDS)

    def _work(self) -> None:
        with suppress(OSError):
            for path in self._folder.glob(".*.part"):  # left by a power cut
                if self._own_name.fullmatch(path.stem[1:]):
                    path.unlink()
        while (block := self._waiting.get()) is not None:
            try:
                self._keep(block)
            except OSError as error:
                self._finish()
                self._seconds_failed += block.end - block.start
                if self.problem is None:
                    log.error("%s: audio is not being recorded, but the node carries on: %s", self._folder, error)
                self.problem = error.strerror or str(error)
            else:
                if self.problem is not None:
                    log.info("%s: recording again", self._folder)
                self.problem = None
            self._bytes_out += block.samples.nbytes
        self._finish()

    def _keep(self, block: Block) -> None:
        writer = self._writer
        if writer and not (
            writer.continues(block, MAX_STRAY)
            and block.start // FILE_SECONDS == writer.start // FILE_SECONDS
            and writer.size < MAX_FILE_BYTES
            and writer.path.exists()
        ):
            self._finish()
        if self._writer is None:
            self._folder.mkdir(parents=True, exist_ok=True)
        self._make_room(block.samples.nbytes)
        if self._writer is None:
            self._writer, self._unsynced = WavWriter(self._new_path(block.start), self._node, block), 0.0
            return
        self._writer.append(block)
        self._unsynced += block.end - block.start
        if self._unsynced >= SYNC_SECONDS:
            self._writer.sync()
            self._unsynced = 0.0

    def _finish(self) -> None:
        writer, self._writer = self._writer, None
        if writer:
            self._oldest = None
            try:
                writer.close()
            except OSError as error:
                log.error("%s: the last seconds may be missing: %s", writer.path, error)

    def _new_path(self, start: float) -> Path:
        """A name that no file has, even after the clock was set back."""
        stem = self._prefix + f"{datetime.fromtimestamp(start, UTC):%Y%m%dT%H%M%S.%f}"[:-3] + "Z"
        path, copies = self._folder / f"{stem}.wav", 1
        while path.exists():
            copies += 1
            path = self._folder / f"{stem}~{copies}.wav"
        return path

    def _make_room(self, needed: int) -> None:
        """Delete this node's oldest recordings until the reserve is safe, or none if that would not be enough."""
        disk = shutil.disk_usage(self._folder)
        lacking = needed + min(RESERVE_SHARE * disk.total, MAX_RESERVE) - disk.free
        if lacking <= 0:
            return
        if self._oldest is None:
            paths = sorted(filter(self._may_delete, self._folder.iterdir()))
            self._oldest = deque((path, path.stat().st_size) for path in paths)
        if sum(size for _, size in self._oldest) < lacking:
            raise OSError(f"only {disk.free >> 20} MB are free, and deleting old recordings would not free enough")
        if not self.deleted_files:
            log.warning("%s: the disk is nearly full, so the oldest recordings now make way", self._folder)
        while lacking > 0:
            path, size = self._oldest.popleft()
            path.unlink(missing_ok=True)
            lacking -= size
            self.deleted_files += 1

    def _may_delete(self, path: Path) -> bool:
        if not self._own_name.fullmatch(path.name) or (self._writer and path == self._writer.path):
            return False
        with suppress(OSError), path.open("rb") as file:
            return SIGNATURE in file.read(SECTOR)
        return False
