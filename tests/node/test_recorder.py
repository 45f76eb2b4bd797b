"""Recorded files, read back with libsndfile and the standard library."""

import errno
import os
import re
import shutil
import threading
import wave
from datetime import datetime
from types import SimpleNamespace

import numpy as np
import pytest
import soundfile

from soundpost_common.errors import InputError
from soundpost_common.site import Node
from soundpost_node.audio.block import Block
from soundpost_node.audio.recorder import Recorder, rotation
from support.system import eventually

RATE = 1000
ON_THE_HOUR = 1779998400.0  # 2026-05-28T20:00:00Z
GATE = Node(id="gate", position=(0, 0, 0), channels=(2, 3, 5))


def blocks_of(seconds, start=ON_THE_HOUR + 0.123456, ppm=0.0, frames=501):
    steps = np.random.default_rng(0).integers(-(2**23), 2**23, (seconds * RATE, 3))
    samples = (steps / 2**23).astype(np.float32)
    return [
        Block(samples[index : index + frames], RATE, start + index / RATE / (1 + ppm * 1e-6), index)
        for index in range(0, len(samples), frames)
    ]


def joined(blocks):
    return np.concatenate([block.samples for block in blocks])


def record(folder, blocks, node=GATE):
    recorder = Recorder(folder, node)
    for block in blocks:
        recorder.write(block)
    recorder.close()
    return recorder


def read(*paths):
    return np.concatenate([soundfile.read(path, dtype="float32")[0] for path in paths])


def guano(path):
    header = path.read_bytes().partition(b"data")[0]
    return dict(re.findall(r"(.+?): (.+)\n", header[header.index(b"GUANO") :].decode()))


def began(path):
    return datetime.fromisoformat(guano(path)["Timestamp"]).timestamp()


def small_disk(monkeypatch, folder, total):
    def usage(_):
        return SimpleNamespace(total=total, free=total - sum(path.stat().st_size for path in folder.iterdir()))

    monkeypatch.setattr(shutil, "disk_usage", usage)


def test_files_rotate_on_the_clock_and_lose_nothing(tmp_path):
    blocks = blocks_of(700, ppm=100)
    assert record(tmp_path / "new/folder", blocks).lost_seconds == 0
    paths = sorted((tmp_path / "new/folder").iterdir())
    assert [path.name[:20] for path in paths] == [f"gate_20260528T20{minute:02}00" for minute in (0, 5, 10)]
    np.testing.assert_array_equal(read(*paths), joined(blocks))
    before = 0
    for path in paths:
        assert began(path) == pytest.approx(blocks[0].start + before / 1000.1, abs=2e-6)
        assert float(guano(path)["Soundpost|Clock Rate"]) == pytest.approx(1000.1, abs=1e-4)
        assert guano(path)["Soundpost|Channels"] == "2,3,5"
        assert int.from_bytes(path.read_bytes()[4:8], "little") == path.stat().st_size - 8
        with wave.open(str(path)) as file:
            before += file.getnframes()


def test_samples_beyond_full_scale_are_clipped_and_do_not_wrap(tmp_path):
    record(tmp_path, [Block(np.array([[1.0, -7.0, np.nan], [3.0, -1.0, 0.5]], np.float32), RATE, ON_THE_HOUR, 0)])
    np.testing.assert_allclose(read(*tmp_path.iterdir()), [[1, -1, 0], [1, -1, 0.5]], atol=2e-7)


def test_a_gap_starts_a_new_file_and_a_clock_set_back_overwrites_nothing(tmp_path):
    record(tmp_path, blocks_of(3) + blocks_of(2, ON_THE_HOUR + 10) + blocks_of(1))
    found = sorted((round(began(path) - ON_THE_HOUR, 3), len(read(path))) for path in tmp_path.iterdir())
    assert found == [(0.123, 1000), (0.123, 3000), (10.0, 2000)]


def test_a_power_cut_at_any_moment_leaves_a_file_that_reads(tmp_path, monkeypatch):
    """The disk holds what was last synced, and the header may have reached it ahead of the samples since then."""
    folder, blocks, states = tmp_path / "audio", blocks_of(22), []
    monkeypatch.setattr(os, "fsync", lambda _: states.extend(path.read_bytes() for path in folder.glob("*.wav")))
    record(folder, blocks)
    lengths = []
    for synced, following in zip(states, [*states[1:], states[-1]], strict=True):
        (tmp_path / "cut.wav").write_bytes(following[:512] + synced[512:])
        with wave.open(str(tmp_path / "cut.wav")) as file:
            lengths.append(file.getnframes())
        np.testing.assert_array_equal(read(tmp_path / "cut.wav"), joined(blocks)[: lengths[-1]])
    assert lengths[0] > 0
    assert lengths[-1] == 22 * RATE
    assert np.diff(lengths).max() <= 5.5 * RATE


def test_only_this_nodes_oldest_recordings_make_way(tmp_path, monkeypatch):
    record(tmp_path, blocks_of(1, 0.0), Node(id="gate_2", position=(0, 0, 0), channels=(1, 2, 3)))
    soundfile.write(tmp_path / "gate_19700101T000000.000Z.wav", np.zeros(10), RATE)
    (tmp_path / "notes.txt").write_text("mine")
    others = set(tmp_path.iterdir())
    (tmp_path / ".gate_20260101T000000.000Z.wav.part").write_bytes(b"RIFF")
    small_disk(monkeypatch, tmp_path, 7_000_000)
    blocks = blocks_of(1450, frames=5000)
    recorder = record(tmp_path, blocks)
    kept = sorted(set(tmp_path.iterdir()) - others)
    assert all(path.exists() for path in others)
    assert (recorder.deleted_files, recorder.lost_seconds, len(kept)) == (3, 0, 2)
    np.testing.assert_array_equal(read(*kept), joined(blocks)[900 * RATE :])


def test_a_disk_full_of_other_things_pauses_the_recording(tmp_path, monkeypatch, caplog):
    record(tmp_path, blocks_of(1, 0.0))
    (old,) = tmp_path.iterdir()
    (tmp_path / "film").write_bytes(bytes(950_000))
    small_disk(monkeypatch, tmp_path, 1_000_000)
    recorder, blocks = Recorder(tmp_path, GATE), blocks_of(4, frames=1000)
    for block in blocks[:3]:
        recorder.write(block)
    eventually(lambda: recorder.lost_seconds > 2.9)
    assert "free" in recorder.problem
    assert caplog.text.count("not being recorded") == 1
    old.unlink()  # it is still there, since deleting it would not have helped
    (tmp_path / "film").unlink()
    recorder.write(blocks[3])
    recorder.close()
    assert recorder.problem is None
    np.testing.assert_array_equal(read(*tmp_path.iterdir()), blocks[3].samples)


def test_a_failing_disk_leaves_no_litter(tmp_path, monkeypatch):
    def fail(_):
        raise OSError(errno.EIO, "Input/output error")

    monkeypatch.setattr(os, "fsync", fail)
    recorder = record(tmp_path, blocks_of(3))
    assert (recorder.problem, round(recorder.lost_seconds), list(tmp_path.iterdir())) == ("Input/output error", 3, [])


def test_a_stuck_disk_neither_blocks_the_node_nor_fills_its_memory(tmp_path, monkeypatch):
    freed = threading.Event()
    monkeypatch.setattr(os, "fsync", lambda _: freed.wait(60))
    monkeypatch.setattr(rotation, "BACKLOG_BYTES", 100_000)
    recorder = Recorder(tmp_path, GATE)
    for block in blocks_of(30, frames=1000):
        recorder.write(block)
    freed.set()
    recorder.close()
    assert (len(read(*tmp_path.iterdir())), recorder.lost_seconds) == (9 * RATE, 21)


def test_any_id_gives_a_file_inside_the_folder(tmp_path):
    record(tmp_path / "audio", blocks_of(1), Node(id="../nörd\n" * 8, position=(0, 0, 0), channels=(1, 2, 3)))
    (path,) = tmp_path.rglob("*.wav")
    assert (path.parent.name, len(read(path))) == ("audio", RATE)


def test_a_file_in_place_of_the_folder_is_an_error(tmp_path):
    (tmp_path / "take.wav").touch()
    with pytest.raises(InputError, match="is a file"):
        Recorder(tmp_path / "take.wav", GATE)
