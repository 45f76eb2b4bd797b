"""A replay that is split by node and time: processes, a real Dask cluster, a stretch of time, and resuming."""

import itertools
import json
import logging
import multiprocessing
import os
import signal
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import numpy as np
import pytest
import soundfile

from soundpost import measure, replay
from soundpost.offline import recordings, spans, workers
from soundpost_common.errors import InputError
from soundpost_common.records import as_dict
from soundpost_common.service.sockets import free_ports
from soundpost_common.site import load_site
from soundpost_common.wire import as_sent
from soundpost_node.audio.files import open_recording
from soundpost_node.pipeline import Pipeline
from soundpost_node.poses import logged
from support.arrays import delays, hiss, noise, ring, run
from support.system import eventually, started

RATE, SECONDS, MICS = 2000, 100, ring(4, 1.0)
START = 1_780_000_150.25  # the recordings straddle the edge of a span, 49.75 s in
NODES = {"west": (-50, 0), "east": (50, 0)}
BANGS = [12.3, 49.74, 49.95, 79.76]


def sound_at(rng, place):
    """An engine whose pitch wanders, with its hiss and some bangs, all from (0, 60)."""
    lags = delays(MICS, np.degrees(np.arctan2(-place[0], 60)))
    times = np.arange(SECONDS * RATE)[:, None] / RATE - lags
    phase = 2 * np.pi * (50 * times + 3 * np.sin(times / 5))
    sound = sum(np.sin(k * phase) / k**0.5 for k in range(1, 7)) + hiss(rng, lags, RATE, SECONDS, (40, 500))
    for bang in BANGS:
        age = np.clip((times - bang) / 0.002, 0, 50)
        sound += 100 * (age > 0) * (1 - age) * np.exp(-age)
    return (sound + noise(rng, sound)) / 200


def write_site(folder):
    rng = np.random.default_rng(0)
    text = "[bearing]\nband = [40, 300]\n[doppler]\nfundamental = [35, 70]\n"
    for name, place in NODES.items():
        soundfile.write(folder / f"{name}.wav", sound_at(rng, place), RATE)
        keys = {"id": name, "position": place, "mics": MICS.tolist(), "audio": f"{name}.wav", "start": START}
        keys["detect"] = ["bearing", "doppler", "transient"]
        text += "[[node]]\n" + "".join(f"{key} = {json.dumps(value)}\n" for key, value in keys.items())
    (folder / "site.toml").write_text(text)
    return folder / "site.toml"


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    return write_site(tmp_path_factory.mktemp("site"))


@pytest.fixture(scope="module")
def serial(site):
    return list(measure(site))


@pytest.fixture
def short_spans(monkeypatch, tmp_path):
    """Spans of 25 s, so that these small recordings make ten jobs, and a cache of the test's own."""
    monkeypatch.setattr(spans, "SPAN", 25.0)
    monkeypatch.setattr(recordings, "SPAN", 25.0)
    monkeypatch.setattr(recordings, "_WORTH_PROCESSES", 0)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))


@pytest.fixture
def jobs_run(monkeypatch):
    jobs = []
    monkeypatch.setattr(workers, "run_job", lambda job: jobs.append(job) or spans.run_job(job))
    return jobs


def assert_alike(found, expected):
    """Sums in single precision may round differently with other edges of blocks, and so the last digit sent."""
    assert [(m.kind, m.node) for m in found] == [(m.kind, m.node) for m in expected]
    for ours, theirs in zip(found, expected, strict=True):
        assert ours.time == pytest.approx(theirs.time, abs=1e-5)
        assert as_dict(ours) == {
            key: pytest.approx(value, abs=0.011) if isinstance(value, float) else value
            for key, value in as_dict(theirs).items()
        }


def test_files_that_follow_on_give_what_one_file_gives(site, serial, short_spans, tmp_path):
    """A job then begins in the middle of a run of files."""
    for name in NODES:
        (tmp_path / name).mkdir()
        samples = soundfile.read(site.with_name(f"{name}.wav"), dtype="int16")[0]
        for number, part in enumerate(np.split(samples, 10)):
            soundfile.write(tmp_path / name / f"{number}.wav", part, RATE)
    (tmp_path / "site.toml").write_text(site.read_text().replace(".wav", ""))
    told = []
    assert_alike(list(measure(tmp_path / "site.toml", resume=True, progress=lambda *both: told.append(both))), serial)
    assert told[-1] == pytest.approx((2 * SECONDS, 2 * SECONDS))


def test_spans_give_what_one_unbroken_pipeline_gives(site, serial):
    loaded = load_site(site)
    unbroken = [
        as_sent(found)
        for node in loaded.nodes
        for found in run(Pipeline(loaded, node), open_recording(loaded, node).blocks(seconds=0.1))
    ]
    assert_alike(serial, sorted(unbroken, key=lambda m: (m.time, m.node)))
    counts = {kind: sum(m.kind == kind for m in serial) for kind in ("bearing", "doppler", "arrival")}
    assert counts["bearing"] >= 2 * (SECONDS - 2)
    assert counts["doppler"] > 2 * SECONDS
    assert counts["arrival"] == 2 * len(BANGS)


def test_a_stretch_of_time_is_that_part_of_the_whole(site, serial):
    start, end, told = START + 41.1, START + 83.2, []
    found = list(measure(site, start=start, end=end, progress=lambda *figures: told.append(figures)))
    assert_alike(found, [m for m in serial if start <= m.time < end])
    assert told[-1] == pytest.approx((2 * 42.1, 2 * 42.1))
    tracks = [estimate for estimate in replay(site, start=START + 90) if estimate.kind == "track"]
    assert min(track.time for track in tracks) > START + 89
    assert tracks[-1].position == pytest.approx([0, 60], abs=2)


def test_a_stretch_without_audio_says_where_the_audio_is(site, caplog):
    assert list(measure(site, end=START - 5)) == []
    assert "the recordings run from 2026-05-28" in caplog.text


@pytest.mark.parametrize("keys", [{"start": 5, "end": 5}, {"start": float("nan")}, {"workers": 0}])
def test_impossible_requests_are_refused_at_once(site, keys):
    with pytest.raises(InputError):
        measure(site, **keys)


def test_processes_give_exactly_the_serial_result(site, serial, monkeypatch):
    monkeypatch.setattr(recordings, "_WORTH_PROCESSES", 0)
    before, found = set(multiprocessing.active_children()), measure(site, workers=2)
    first = next(found)
    assert len(set(multiprocessing.active_children()) - before) == 2
    assert [first, *found] == serial
    assert set(multiprocessing.active_children()) == before


def test_a_killed_process_gives_a_clear_error(site, short_spans):
    before, found = set(multiprocessing.active_children()), measure(site, workers=2)
    next(found)
    for worker in set(multiprocessing.active_children()) - before:
        worker.kill()
        worker.join()
    with pytest.raises(InputError, match="fewer --workers"):
        list(found)


def interrupt(site):
    """Stop in the second span, when five jobs are done."""
    found = measure(site, resume=True)
    list(itertools.takewhile(lambda m: m.time < START + 30, found))
    found.close()


def test_an_interrupted_run_resumes_and_then_leaves_nothing(site, short_spans, jobs_run, tmp_path, caplog):
    whole = list(measure(site))
    assert len(jobs_run) == 10
    interrupt(site)
    kept = sorted(path for path in (tmp_path / "cache").rglob("*") if path.is_file())
    assert len(kept) == 5
    kept[0].write_bytes(kept[0].read_bytes()[:100])  # as a power cut would leave it
    list(measure(site, start=START + 85, resume=True))  # a look at another stretch does not disturb it
    jobs_run.clear()
    with caplog.at_level(logging.INFO):
        assert list(measure(site, resume=True)) == whole
    assert len(jobs_run) == 6
    assert "resuming" in caplog.text
    assert not any(path.is_file() for path in (tmp_path / "cache").rglob("*"))


def test_what_a_changed_input_gave_is_not_reused(short_spans, tmp_path):
    site = write_site(tmp_path)
    site.write_text(site.read_text().replace(', "doppler", "transient"', ""))

    def first_bearings():
        found = measure(site, resume=True)
        return {m.node: m.bearing for m in itertools.islice(found, 2)}

    assert first_bearings() == pytest.approx({"west": 39.8, "east": 320.2}, abs=1)
    stamp = (tmp_path / "west.wav").stat()
    (tmp_path / "west.wav").write_bytes((tmp_path / "east.wav").read_bytes())
    os.utime(tmp_path / "west.wav", ns=(stamp.st_atime_ns, stamp.st_mtime_ns))  # as `cp -p` might
    assert first_bearings() == pytest.approx({"west": 320.2, "east": 320.2}, abs=1)
    site.write_text(site.read_text() + "heading = 10\n")
    assert first_bearings() == pytest.approx({"west": 320.2, "east": 330.2}, abs=1)
    site.write_text(site.read_text().replace("[40, 300]", "[40, 300]\nsnapshot = 2"))
    assert next(measure(site, resume=True)).time == pytest.approx(START + 0.875, abs=0.01)


def moving_site(folder):
    """The western node drives north at 1 m/s by a log with a row every 4 s and a hole from 60 s to 88 s."""
    site = write_site(folder)
    site.write_text(site.read_text().replace('id = "west"', 'id = "west"\nposes = "west.csv"'))
    rows = [f"{START + second},-50,{second},0\n" for second in range(-400, 400, 4) if not 60 < second < 88]
    (folder / "west.csv").write_text("time,east,north,heading\n" + "".join(rows))
    return site


def test_a_pose_log_is_read_once_however_many_jobs_there_are(short_spans, tmp_path, monkeypatch):
    reads, read_path = [], logged.read_path
    monkeypatch.setattr(logged, "read_path", lambda *given: reads.append(given) or read_path(*given))
    found = [m for m in measure(moving_site(tmp_path)) if (m.node, m.kind) == ("west", "bearing")]
    assert len(reads) == 1
    assert [m.north for m in found] == pytest.approx([m.time - START for m in found], abs=0.01)
    assert not any(60 < m.north < 88 for m in found)
    assert len(found) >= SECONDS - 28 - 2


def test_what_another_pose_log_gave_is_not_reused(short_spans, tmp_path):
    site = moving_site(tmp_path)
    interrupt(site)
    log = tmp_path / "west.csv"
    log.write_text(log.read_text().replace(",-50,", ",-40,"))
    assert next(m for m in measure(site, resume=True) if m.node == "west").east == -40


def test_damage_within_a_file_is_told_once_also_by_a_resumed_run(site, short_spans, tmp_path, caplog):
    soundfile.write(tmp_path / "west.flac", soundfile.read(site.with_name("west.wav"))[0], RATE)
    data = bytearray((tmp_path / "west.flac").read_bytes())
    data[len(data) // 20 : len(data) // 20 + 1000] = bytes(1000)
    (tmp_path / "west.flac").write_bytes(data)
    text = (
        site.read_text()
        .replace("west.wav", "west.flac")
        .replace('"east.wav"', json.dumps(str(site.with_name("east.wav"))))
    )
    (tmp_path / "site.toml").write_text(text)
    for _ in range(2):
        caplog.clear()
        interrupt(tmp_path / "site.toml")
        assert caplog.text.count("west.flac: it cannot be read beyond") == 1


def test_a_cache_that_cannot_be_written_costs_only_the_resuming(site, short_spans, tmp_path, caplog):
    (tmp_path / "cache").write_text("a file, where a folder should be")
    assert next(measure(site, resume=True)).time < START + 1
    assert caplog.text.count("cannot be resumed") == 1


@contextmanager
def dask(folder, role, *arguments):
    """A scheduler or worker in a process of its own, on loopback only."""
    command = [sys.executable, "-m", f"distributed.cli.dask_{role}", "--host", "127.0.0.1", "--no-dashboard"]
    command += ["--dashboard-address", "127.0.0.1:0", *arguments]
    with (folder / "dask.log").open("a") as log, started(command, cwd=folder, stderr=log) as process:
        yield process


def test_a_cluster_gives_exactly_the_serial_result_though_a_worker_is_killed(site, short_spans, tmp_path):
    distributed = pytest.importorskip("distributed")
    (port,) = free_ports(1)
    address = f"tcp://127.0.0.1:{port}"
    options = (address, "--no-nanny", "--nthreads", 1, "--local-directory", tmp_path)
    with (
        dask(tmp_path, "scheduler", "--port", port),
        dask(tmp_path, "worker", *options, "--name", "doomed") as doomed,
        dask(tmp_path, "worker", *options),
        distributed.Client(address, timeout=120, set_as_default=False) as client,
    ):
        client.wait_for_workers(2, timeout=120)
        (victim,) = (key for key, worker in client.scheduler_info()["workers"].items() if worker["name"] == "doomed")
        doomed.send_signal(signal.SIGSTOP)  # so that it is sure to die with work in hand
        with ThreadPoolExecutor(1) as thread:
            found = thread.submit(lambda: list(measure(site, scheduler=address)))
            try:
                eventually(lambda: client.processing().get(victim))
            finally:
                doomed.kill()
            assert found.result(300) == list(measure(site))
        assert victim not in client.nthreads()


def test_a_scheduler_that_dies_gives_a_clear_error(site, short_spans, tmp_path):
    distributed = pytest.importorskip("distributed")
    (port,) = free_ports(1)
    address = f"tcp://127.0.0.1:{port}"
    with (
        dask(tmp_path, "scheduler", "--port", port) as scheduler,
        dask(tmp_path, "worker", address, "--no-nanny", "--nthreads", 1, "--local-directory", tmp_path),
    ):
        with distributed.Client(address, timeout=120, set_as_default=False) as client:
            client.wait_for_workers(1, timeout=120)
        found = measure(site, scheduler=address)
        next(found)
        scheduler.kill()
        with pytest.raises(InputError, match=f"scheduler at {address} was lost"):
            list(found)


def test_a_scheduler_that_does_not_answer_is_named(site, monkeypatch):
    pytest.importorskip("distributed")
    monkeypatch.setattr(workers, "_CONNECT_SECONDS", 0.3)
    address = f"tcp://127.0.0.1:{free_ports(1)[0]}"
    with pytest.raises(InputError, match=f"No Dask scheduler answers at {address}"):
        list(measure(site, scheduler=address))
