"""Capture's choices and recoveries, with its real child process reading a scripted card."""

import itertools
import json
import os
import subprocess
import sys
import threading
import time
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest

from soundpost_common.errors import InputError
from soundpost_common.site import Node
from soundpost_node.audio.capture.device import Capture
from soundpost_node.audio.capture.inputs import Device, NoAudio, choose_device, list_devices
from support.system import eventually, soundpost

FAKE = Path(__file__).parents[1] / "support/fake_portaudio"


@pytest.fixture
def card(tmp_path, monkeypatch):
    """A function that says what the card will do when it is next opened."""
    monkeypatch.setenv("PYTHONPATH", str(FAKE), prepend=os.pathsep)
    monkeypatch.setenv("FAKE_CARD", str(tmp_path / "card.json"))

    def script(**behaviour):
        (tmp_path / "next.json").write_text(json.dumps(behaviour))
        (tmp_path / "next.json").replace(tmp_path / "card.json")

    script()
    return script


def gate(**keys):
    return Node(**{"id": "gate", "position": (0, 0, 0), "device": "umc404", **keys})


def listen(capture):
    return closing(capture.blocks(threading.Event()))


def until(stream, condition):
    """The blocks up to the moment at which a condition on them holds."""
    blocks, deadline = [], time.monotonic() + 90
    while not condition(blocks):
        assert time.monotonic() < deadline
        blocks += filter(None, [next(stream)])
    return blocks


def frame_number(block):
    return int(block.samples[0, 0]) % 1_000_000


@pytest.mark.parametrize(("device", "rate", "expected_rate"), [("umc404", 1000, 1000), (None, None, 8000)])
def test_the_chosen_channels_come_in_the_order_given(card, device, rate, expected_rate):
    capture, began = Capture(gate(device=device, rate=rate, channels=(4, 2))), time.time()
    with listen(capture) as stream:
        blocks = until(stream, lambda blocks: len(blocks) == 5)
    samples = np.concatenate([block.samples for block in blocks])
    np.testing.assert_array_equal(samples, np.arange(expected_rate // 2)[:, None] + [4_000_000, 2_000_000])
    assert (samples.dtype, blocks[0].rate, capture.problem) == (np.float32, expected_rate, None)
    assert began < blocks[0].start < blocks[-1].end < time.time()


def test_an_overflow_is_marked_where_it_happened(card):
    card(overflow_at=12)
    capture = Capture(gate(rate=1000))
    with listen(capture) as stream:
        blocks = until(stream, lambda blocks: len(blocks) == 13)
    assert (frame_number(blocks[12]), blocks[12].index) == (1200, 0)
    assert capture.gaps["overflow"] >= 1


def test_a_node_that_falls_behind_loses_audio_rather_than_memory(card, tmp_path):
    capture = Capture(gate(rate=1000, channels=(1, 2, 3, 4)))
    with listen(capture) as stream:
        until(stream, len)
        (tmp_path / "burst").touch()
        eventually(lambda: not (tmp_path / "burst").exists())
        blocks = until(stream, lambda _: capture.gaps["backlog"])
    assert blocks[-1].index == 0
    assert frame_number(blocks[-1]) > 100_000 > 40_000 > frame_number(blocks[-2])


@pytest.mark.parametrize("crash", [False, True])
def test_an_input_that_hangs_or_crashes_is_opened_again(card, crash):
    card(deliveries=12, crash=crash)
    capture = Capture(gate(rate=1000))
    with listen(capture) as stream:
        before = until(stream, lambda _: capture.gaps["stall"])
        after = until(stream, len)[0]
    assert (frame_number(after), after.index) == (0, 0)
    assert after.start > before[-1].end
    assert capture.lost_seconds >= after.start - before[-1].end - 1e-6


def test_an_input_missing_at_the_start_is_waited_for(card, caplog):
    card(name="Webcam")
    capture = Capture(gate())
    with listen(capture) as stream:
        assert not until(stream, lambda _: "'Webcam'" in capture.problem)
        assert list(itertools.islice(stream, 4)) == [None] * 4
        card()
        until(stream, len)
    assert capture.problem is None
    assert not any(capture.gaps.values())
    assert caplog.text.count("keeps trying") == 1


def test_a_wrong_card_plugged_in_later_does_not_end_a_node_that_has_worked(card):
    card(deliveries=12, crash=True)
    capture = Capture(gate(channels=(4,)))
    with listen(capture) as stream:
        until(stream, len)
        card(channels=2)
        until(stream, lambda _: "has only 2" in (capture.problem or ""))
        card()
        assert until(stream, len)[0].index == 0


def test_stopping_ends_the_stream_while_there_is_no_audio(card):
    card(deliveries=0)
    stop = threading.Event()
    stream = Capture(gate()).blocks(stop)
    assert next(stream) is None
    stop.set()
    assert list(stream) == []


@pytest.mark.parametrize(
    ("behaviour", "keys", "message"),
    [
        ({"no_library": True}, {}, "apt install libportaudio2"),
        ({}, {"channels": (1, 5)}, "'gate' uses channel 5, but input 'UMC404HD.*has only 4"),
        ({}, {"rate": 44100}, "cannot capture at 44100 Hz. Set `rate` to one of 8000, 48000"),
    ],
)
def test_what_waiting_cannot_cure_is_an_error(card, behaviour, keys, message):
    card(**behaviour)
    with pytest.raises(InputError, match=message), listen(Capture(gate(**keys))) as stream:
        until(stream, len)


def test_names_are_matched_whole_first_and_never_by_guess():
    first, second = (Device(f"USB Audio (hw:{number},0)", "ALSA", 2, 48000, False) for number in (1, 2))
    short, long = (Device(name, "ALSA", 32, 48000, False) for name in ("default", "sysdefault"))
    devices = [first, second, long, short, Device(second.name, "JACK", 2, 48000, False)]
    assert choose_device(devices, gate(device="Default")) == short
    assert choose_device(devices, gate(device="hw:2")) == second
    with pytest.raises(InputError, match=r"could be any of .*hw:1.*hw:2"):
        choose_device(devices, gate(device="usb"))
    with pytest.raises(NoAudio, match="no default input"):
        choose_device(devices, gate(device=None))


def test_devices_lists_inputs_and_keeps_their_names_as_text(card):
    card(name="[bold]Mic[/bold]")
    assert list_devices() == [Device("[bold]Mic[/bold]", "ALSA", 4, 8000, True)]
    assert soundpost("devices").stdout.splitlines()[1].split() == ["[bold]Mic[/bold]", "4", "8000", "ALSA", "yes"]


def test_devices_without_portaudio_is_one_message(card):
    card(no_library=True)
    result = soundpost("devices")
    assert (result.returncode, result.stdout, result.stderr.count("\n")) == (2, "", 1)
    assert "libportaudio2" in result.stderr


def test_the_capture_process_ends_with_its_parent(card):
    command = [sys.executable, "-m", "soundpost_node.audio.capture.driver"]
    result = subprocess.run(command, input=b"[1, 1, 1000]\n", capture_output=True, timeout=50, check=True)
    assert b"UMC404HD" in result.stdout
