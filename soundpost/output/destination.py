"""Where output goes: stdout, or a file that a failure never destroys."""

import errno
import io
import logging
import os
import shutil
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TextIO

from soundpost_common.errors import InputError

log = logging.getLogger(__name__)

_NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


@contextmanager
def destination(path: Path | None) -> Iterator[TextIO]:
    """A UTF-8 stream to a file, or else stdout, where a reader that leaves early (as `head` does) is no error.

    A file is written as NAME.PID.partial and renamed when whole. After a failure, what was written stays there.
    """
    try:
        with _stdout() if path is None else _file(path) as stream:
            yield stream
    except OSError as error:
        if error.errno not in _NO_ROOM:
            raise
        raise InputError(f"{path or 'stdout'}: the disk is full. Make room, or write to another disk.") from None


@contextmanager
def _stdout() -> Iterator[TextIO]:
    stream = sys.stdout
    if isinstance(stream, io.TextIOWrapper):
        stream.reconfigure(errors="replace")
    try:
        yield stream
        stream.flush()
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())  # or the flush at exit would fail again


@contextmanager
def _file(path: Path) -> Iterator[TextIO]:
    if path.is_dir():
        raise InputError(f"{path}: this is a folder. Name a file in it.")
    if path.exists() and not path.is_file():  # a pipe or a device must not be replaced
        with suppress(BrokenPipeError), _opened(path, path) as stream:
            yield stream
        return
    target = path.resolve()
    if target.exists() and not os.access(target, os.W_OK):
        raise InputError(f"{path}: the file is read-only. Choose another name.")
    partial = target.with_name(f"{target.name}.{os.getpid()}.partial")
    opened = _opened(partial, path)
    try:
        with opened as stream:
            if target.exists():
                with suppress(OSError):  # FAT has no modes
                    shutil.copymode(target, partial)
            yield stream
            stream.flush()
            os.fsync(stream.fileno())
    except BaseException:
        if partial.stat().st_size:
            log.warning("Stopped early. What was written is in %s.", partial)
        else:
            partial.unlink()
        raise
    try:
        partial.replace(target)
    except OSError as error:
        raise InputError(f"{path}: it cannot be replaced ({error.strerror}). The output is in {partial}.") from None


def _opened(path: Path, shown: Path) -> TextIO:
    try:
        return path.open("w", encoding="utf-8", errors="replace", newline="")
    except OSError as error:
        raise InputError(f"{shown}: it cannot be written ({error.strerror}). Check its folder.") from None
