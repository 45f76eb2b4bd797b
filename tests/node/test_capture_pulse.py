"""Capture through real PortAudio, from a sound server that comes late, is killed, and comes back."""

import threading
import time
from contextlib import closing

import numpy as np
import pytest

from soundpost_common.site import Node
from soundpost_node.audio.capture.device import Capture
from support.pulse import RATE, pulse_server


def tones(seconds):
    """Channel n has a tone of 100 n Hz."""
    return 0.3 * np.sin(2 * np.pi * np.arange(seconds * RATE)[:, None] / RATE * 100 * np.arange(1, 9))


def wait(stream, condition):
    deadline = time.monotonic() + 90
    while not condition(block := next(stream)):
        assert time.monotonic() < deadline
    return block


def loud(block):
    return block is not None and len(block.samples) > 1000 and np.abs(block.samples[:100]).max() > 0.2


def pitches(block):
    return np.abs(np.fft.rfft(block.samples, RATE, axis=0)).argmax(0) * block.rate / RATE


@pytest.mark.parametrize("rate", [RATE, 22050])
def test_capture_outlasts_its_sound_server(monkeypatch, rate):
    capture = Capture(Node(id="gate", position=(0, 0, 0), device="pulse", channels=(8, 2, 5), rate=rate))
    with pulse_server() as server, closing(capture.blocks(threading.Event())) as stream:
        for name, value in server.environment.items():
            monkeypatch.setenv(name, value)
        wait(stream, lambda _: "no input's name contains 'pulse'" in capture.problem)
        for stalls in range(2 if rate == RATE else 1):
            if stalls:
                server.kill()
                wait(stream, lambda _: capture.problem)
            started = time.time()
            server.start()
            server.play(tones(60))
            first = wait(stream, bool)
            assert (first.index, first.rate, capture.gaps["stall"]) == (0, rate, stalls)
            assert started - 0.5 < first.start < time.time()
            assert pitches(wait(stream, loud)) == pytest.approx([800, 200, 500], abs=3)
