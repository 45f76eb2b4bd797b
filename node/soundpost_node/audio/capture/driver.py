"""The child process that talks to PortAudio, and the only code that imports sounddevice.

A process of its own can be killed when PortAudio hangs or aborts on a device that has gone, sees a fresh device list
at each start, and stamps its samples without waiting for the detectors to release the interpreter lock. It loads no
numpy. It writes JSON lists to stdout, one on a line:

    ["inputs", [[name, host, channels, rate, is_default, index], ...]]    first; stdin then names the input to open
    ["audio", size, first_frame, overflowed, steady_time, unix_time]      then `size` bytes of interleaved float32
    ["unusable" | "refused" | "failed", reason]                           last

It ends when stdin closes, so it cannot outlive its parent.
"""

import contextlib
import json
import math
import os
import queue
import sys
import threading
import time
from typing import IO, Any

BUFFER_SECONDS = 0.4  # PortAudio's own buffer, which calls back about four times in this span
BACKLOG_SECONDS = 20.0  # audio that may wait for a busy node; more is dropped
_CLOCK_READ_SECONDS = 50e-6  # a reading that took longer was interrupted
_COMMON_RATES = (8000, 16000, 22050, 32000, 44100, 48000, 88200, 96000, 192000, 250000, 384000)
_INVALID_CHANNEL_COUNT, _INVALID_SAMPLE_RATE = -9998, -9997  # PortAudio's error codes


def _steady_time() -> float:
    """Seconds by a clock that is neither stepped nor, where the system has such a clock, slewed."""
    if hasattr(time, "CLOCK_MONOTONIC_RAW"):
        return time.clock_gettime(time.CLOCK_MONOTONIC_RAW)
    return time.perf_counter()


def _read_clocks() -> tuple[float, float]:
    """The steady time and the Unix time of one instant."""
    while True:
        before, unix, after = _steady_time(), time.time(), _steady_time()
        if after - before < _CLOCK_READ_SECONDS:
            return (before + after) / 2, unix


def _inputs(portaudio: Any) -> list[list[Any]]:
    hosts, default = portaudio.query_hostapis(), portaudio.default.device[0]
    return [
        [
            device["name"],
            hosts[device["hostapi"]]["name"],
            device["max_input_channels"],
            round(device["default_samplerate"]),
            index == default,
            index,
        ]
        for index, device in enumerate(portaudio.query_devices())
        if device["max_input_channels"] > 0
    ]


def _accepted_rates(portaudio: Any, index: int, channels: int) -> list[int]:
    rates = []
    for rate in _COMMON_RATES:
        with contextlib.suppress(portaudio.PortAudioError):
            portaudio.check_input_settings(device=index, channels=channels, samplerate=rate)
            rates.append(rate)
    return rates


def _send(pipe: IO[bytes], message: list[Any], samples: bytes = b"") -> None:
    pipe.write(json.dumps(message).encode() + b"\n" + samples)  # in one piece, so that the parent wakes once
    pipe.flush()


def _stream(portaudio: Any, pipe: IO[bytes], index: int, channels: int, rate: int) -> None:
    """Pass audio on until the process is ended."""
    waiting: queue.SimpleQueue[tuple[int, bytes, list[Any]]] = queue.SimpleQueue()
    captured = queued = sent = 0  # frames; each is written by one thread only
    overflowed = False

    def copy(samples: Any, frames: int, _times: Any, status: Any) -> None:
        nonlocal captured, queued, overflowed
        clocks = _read_clocks()
        overflowed = overflowed or bool(status.input_overflow)
        if frames and queued - sent < math.ceil(BACKLOG_SECONDS * rate):
            waiting.put((frames, bytes(samples), [captured, overflowed, *clocks]))
            queued += frames
            overflowed = False
        captured += frames

    stream = portaudio.RawInputStream(
        device=index, channels=channels, samplerate=rate, dtype="float32", latency=BUFFER_SECONDS, callback=copy
    )
    stream.start()
    while True:
        frames, samples, timing = waiting.get()
        _send(pipe, ["audio", len(samples), *timing], samples)
        sent += frames


def _exit_with_parent() -> None:
    sys.stdin.read()
    os._exit(0)


def _serve(pipe: IO[bytes]) -> None:
    try:
        import sounddevice as portaudio
    except (OSError, ImportError) as error:
        return _send(pipe, ["unusable", str(error)])
    _send(pipe, ["inputs", _inputs(portaudio)])
    index, channels, rate = json.loads(sys.stdin.readline())
    threading.Thread(target=_exit_with_parent, daemon=True).start()
    try:
        return _stream(portaudio, pipe, index, channels, rate)
    except portaudio.PortAudioError as error:
        if _INVALID_SAMPLE_RATE in error.args:
            rates = ", ".join(map(str, _accepted_rates(portaudio, index, channels)))
            remedy = f"Set `rate` to one of {rates}" if rates else "Leave `rate` out to use the input's own"
            return _send(pipe, ["refused", f"cannot capture at {rate} Hz. {remedy}."])
        if _INVALID_CHANNEL_COUNT in error.args:
            return _send(pipe, ["refused", f"cannot be opened with {channels} channels. Change `channels`."])
        raise


def main() -> None:
    """Serve one parent, and leave without the clean-up in which PortAudio can hang."""
    pipe = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # what audio libraries print must not mix with the messages
    try:
        _serve(pipe)
    except Exception as error:
        _send(pipe, ["failed", str(error)])
    finally:
        os._exit(0)


if __name__ == "__main__":
    main()
