"""Stands in for sounddevice in the capture process, to make the faults that a real sound server will not.

It reads the JSON file named by FAKE_CARD. Channel c of frame n holds 1,000,000 c + n.
"""

import json
import os
import threading
import time
from array import array
from pathlib import Path
from types import SimpleNamespace

CARD = json.loads(Path(os.environ["FAKE_CARD"]).read_text())
BURST = Path(os.environ["FAKE_CARD"]).with_name("burst")  # making this file brings 1,000 deliveries at once
if CARD.get("no_library"):
    raise OSError("PortAudio library not found")
default = SimpleNamespace(device=(1, 0))


class PortAudioError(Exception):
    pass


def query_hostapis():
    return [{"name": "ALSA"}]


def query_devices():
    inputs = [("HDMI", 0), (CARD.get("name", "UMC404HD: USB Audio (hw:1,0)"), CARD.get("channels", 4))]
    return [{"name": name, "hostapi": 0, "max_input_channels": n, "default_samplerate": 8000.0} for name, n in inputs]


def check_input_settings(device, channels, samplerate):
    if samplerate not in (1000, 8000, 48000):
        raise PortAudioError("Invalid sample rate", -9997)


class RawInputStream:
    def __init__(self, device, channels, samplerate, callback, **_):
        assert device == 1
        check_input_settings(device, channels, samplerate)
        self.start = threading.Thread(target=self._run, args=(channels, samplerate, callback)).start

    def _run(self, channels, rate, callback):
        began, frames, burst = time.monotonic(), rate // 10, 0
        for number in range(CARD.get("deliveries", 2000)):
            if BURST.exists() and (burst := burst + 1) == 1000:
                BURST.unlink()
            time.sleep(max(began + (number + 1 - burst) / 10 - time.monotonic(), 0))
            span = range(number * frames, (number + 1) * frames)
            samples = array("f", (1_000_000 * (c + 1) + n for n in span for c in range(channels)))
            callback(samples, frames, None, SimpleNamespace(input_overflow=number == CARD.get("overflow_at")))
        if CARD.get("crash"):
            os._exit(1)
