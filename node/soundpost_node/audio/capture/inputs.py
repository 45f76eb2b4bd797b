"""The machine's audio inputs: listing them, choosing one by name, and the process that reads it."""

import contextlib
import io
import json
import logging
import queue
import subprocess
import sys
import threading
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import IO, Any

from soundpost_common.errors import InputError
from soundpost_common.site import Node

log = logging.getLogger(__name__)

OPEN_SECONDS = 30.0  # probing every sound card takes seconds on a small, busy board
_PIPE_SECONDS = 0.2  # of audio: a delivery that fits in the pipe passes in one step
_EXIT_SECONDS = 2.0  # a process stuck in a sound driver may outlast even SIGKILL


class NoAudio(Exception):
    """There is no audio now, for a reason that may pass."""


@dataclass(frozen=True)
class Device:
    """An audio input. A node's `device` is any part of `name`; `host` is the sound system that offers the input.

    `channels` is the most that it gives, and `rate` its own number of samples a second.
    """

    name: str
    host: str
    channels: int
    rate: int
    default: bool


class Driver:
    """One run of the PortAudio process; `driver` describes its messages. Close it when done."""

    def __init__(self) -> None:
        self._process = subprocess.Popen(
            [sys.executable, "-P", "-m", f"{__package__}.driver"],
            bufsize=0,
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=None if log.isEnabledFor(logging.DEBUG) else subprocess.DEVNULL,  # ALSA complains of every probe
            start_new_session=True,  # Ctrl-C is for the parent
        )
        self._messages: queue.Queue[list[Any]] = queue.Queue(1)  # a backlog waits in the child, which bounds it
        self._closed = threading.Event()
        threading.Thread(target=self._read, args=(self._process.stdout,), name="capture", daemon=True).start()

    def receive(self, seconds: float) -> list[Any] | None:
        """The next message, with any samples in place of their size; or None if none comes in time."""
        try:
            message = self._messages.get(timeout=seconds)
        except queue.Empty:
            return None
        if message[0] == "unusable":
            raise InputError(
                f"live audio needs the PortAudio library ({message[1]}). Install it: `sudo apt install libportaudio2` "
                "on Debian, Ubuntu and Raspberry Pi OS. Recordings can be played and replayed without it."
            )
        if message[0] == "failed":
            raise NoAudio(message[1])
        return message

    def open(self, index: int, channels: int, rate: int) -> None:
        """Start capturing from an input of the list that this process sent."""
        assert self._process.stdin and self._process.stdout
        _widen(self._process.stdout, round(_PIPE_SECONDS * rate * channels * 4))
        with contextlib.suppress(OSError):  # a process that has died says so through `receive`
            self._process.stdin.write(json.dumps([index, channels, rate]).encode() + b"\n")

    def close(self) -> None:
        """End the process, which frees the input."""
        assert self._process.stdin
        self._closed.set()
        self._process.kill()
        self._process.stdin.close()
        with contextlib.suppress(subprocess.TimeoutExpired):
            self._process.wait(_EXIT_SECONDS)
        with contextlib.suppress(queue.Empty):
            self._messages.get_nowait()  # wakes the reader if it waits for room

    def _read(self, pipe: io.FileIO) -> None:
        with io.BufferedReader(pipe) as reader:
            for message in _messages(reader):
                if self._closed.is_set():
                    return
                self._messages.put(message)
        if not self._closed.is_set():
            self._messages.put(["failed", "PortAudio ended unexpectedly"])


def _messages(pipe: io.BufferedIOBase) -> Iterator[list[Any]]:
    """Those that came whole before the process ended."""
    while (line := pipe.readline()).endswith(b"\n"):
        message = json.loads(line)
        if message[0] == "audio":
            message[1] = samples = bytearray(message[1])
            if pipe.readinto(samples) < len(samples):
                return
        yield message


def _widen(pipe: IO[bytes], size: int) -> None:
    """Let a pipe hold this many bytes, where the system allows it."""
    if sys.platform == "linux":
        import fcntl

        with contextlib.suppress(OSError, ValueError, OverflowError):  # too many, or the pipe has closed
            fcntl.fcntl(pipe, fcntl.F_SETPIPE_SZ, max(size, fcntl.fcntl(pipe, fcntl.F_GETPIPE_SZ)))


def list_devices() -> list[Device]:
    """The audio inputs that are plugged in now. ALSA leaves out a card that another program is using."""
    try:
        with contextlib.closing(Driver()) as driver:
            if (message := driver.receive(OPEN_SECONDS)) is None:
                raise NoAudio(f"no answer in {OPEN_SECONDS:g} s")
    except NoAudio as error:
        raise InputError(f"PortAudio cannot list the audio inputs: {error}. Check them with `arecord -l`.") from None
    return [Device(*fields) for *fields, _ in message[1]]


def choose_device(devices: Sequence[Device], node: Node) -> Device:
    """The input that a node names, or the default one. A whole name wins over part of one; case does not matter.

    Raises `NoAudio` if it is not there, and `InputError` if waiting would not help.
    """
    wanted = (node.device or "").strip().casefold()
    if wanted:
        matches = [device for device in devices if wanted == device.name.casefold()]
        matches = matches or [device for device in devices if wanted in device.name.casefold()]
    else:
        matches = [device for device in devices if device.default]
    if not matches:
        missing = f"no input's name contains '{node.device}'" if wanted else "there is no default input"
        raise NoAudio(f"{missing} (found: {_names(devices) or 'none'}); is it plugged in, and not in use?")
    usable = [device for device in matches if device.channels >= max(node.channels)]
    if not usable:
        raise InputError(
            f"node '{node.id}' uses channel {max(node.channels)}, but input '{matches[0].name}' has only "
            f"{matches[0].channels}. Change `channels` or `device` in the site file; `soundpost devices` lists inputs."
        )
    rivals = [device for device in usable if device.host == usable[0].host]  # other hosts offer the same cards again
    if len(rivals) > 1:
        raise InputError(
            f"node '{node.id}': device '{node.device}' could be any of {_names(rivals)}. "
            "Give more of the name in the site file."
        )
    return usable[0]


def _names(devices: Sequence[Device]) -> str:
    return ", ".join(f"'{device.name}'" for device in devices)
