"""Stands in for sounddevice in a node's capture process: a card that plays the raw file named by CARD_AUDIO, looped."""

import itertools
import os
import threading
import time
from collections.abc import Callable
from pathlib import Path
from types import SimpleNamespace

default = SimpleNamespace(device=(0, 0))


class PortAudioError(Exception):
    pass


def query_hostapis() -> list[dict[str, str]]:
    return [{"name": "ALSA"}]


def query_devices() -> list[dict[str, object]]:
    return [{"name": "card", "hostapi": 0, "max_input_channels": 8, "default_samplerate": 48000.0}]


def check_input_settings(**_: object) -> None:
    """Any will do."""


class RawInputStream:
    """Calls back ten times a second, as PortAudio does with the node's buffer."""

    def __init__(self, channels: int, samplerate: float, callback: Callable[..., None], **_: object) -> None:
        self.start = threading.Thread(target=self._play, args=(channels, round(samplerate / 10), callback)).start

    def _play(self, channels: int, frames: int, callback: Callable[..., None]) -> None:
        path, size, began = Path(os.environ["CARD_AUDIO"]), 4 * channels * frames, time.monotonic()
        count = path.stat().st_size // size
        with path.open("rb", buffering=0) as audio:
            for number in itertools.count():
                samples = os.pread(audio.fileno(), size, number % count * size)
                time.sleep(max(began + (number + 1) / 10 - time.monotonic(), 0))
                callback(samples, frames, None, SimpleNamespace(input_overflow=False))
