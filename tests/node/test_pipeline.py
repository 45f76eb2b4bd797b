"""A node's way from blocks to measurements: faulty channels, the edges of blocks, gaps, poses and the decimator."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from soundpost.simulation import Scene, load_scenario
from soundpost_node.audio.block import Block
from soundpost_node.detectors.stream import Decimator, SampleBuffer
from soundpost_node.pipeline import Pipeline
from soundpost_node.poses import Pose
from support.arrays import EPOCH, blocks, delays, errors, hiss, make_pipeline, noise, recorded, ring, run

pytestmark = pytest.mark.filterwarnings("error")

MICS, BAND, RATE = ring(5, 1.0), (40, 500), 4000


def recording(seconds, snr=10):
    """A source at 70 degrees, well below full scale."""
    rng = np.random.default_rng(3)
    sound = hiss(rng, delays(MICS, 70), RATE, seconds, (0, RATE), snr)
    return recorded(sound + noise(rng, sound)) / 20


def hissing(channel):
    return np.random.default_rng(4).normal(0, channel.std(), len(channel))


@pytest.mark.parametrize(
    ("spoil", "fault"),
    [
        (lambda channel: 0 * channel, "dead"),
        (lambda channel: 0.2 + hissing(channel) / 1000, "dead"),
        (lambda channel: np.clip(300 * channel, -1, 1), "clipped"),
        (lambda channel: channel + 20 * hissing(channel), "noisy"),
        (hissing, "noisy"),
    ],
)
def test_a_faulty_channel_is_left_out_and_reported_once(spoil, fault):
    samples, warnings = recording(6), []
    samples[:, 2] = spoil(samples[:, 2])
    pipeline = make_pipeline(MICS, band=BAND, warn=warnings.append, node={"channels": [2, 3, 4, 5, 6]})
    found = run(pipeline, blocks(samples, RATE))
    without = run(make_pipeline(np.delete(MICS, 2, 0), band=BAND), blocks(np.delete(samples, 2, 1), RATE))
    assert errors(found, 70) == pytest.approx(errors(without, 70), abs=0.1)
    assert errors(found, 70) == pytest.approx([0] * 6, abs=0.5)
    assert pipeline.faults == {4: fault}
    assert warnings == [f"node a: channel 4 is {fault}"]


def test_a_channel_that_recovers_is_no_longer_reported():
    samples, pipeline, faults = recording(5), make_pipeline(MICS, band=BAND), []
    samples[: 2 * RATE, 0] = 0
    for block in blocks(samples, RATE):
        pipeline.push(block)
        faults.append(pipeline.faults)
    assert (faults[0], faults[-1]) == ({1: "dead"}, {})
    assert pipeline.levels == pytest.approx(20 * np.log10(samples[-RATE:].std(0)), abs=0.5)


def test_unequal_gains_are_no_fault_and_move_no_bearing():
    samples, pipeline = recording(2), make_pipeline(MICS, band=BAND)
    uneven = run(pipeline, blocks(samples * np.float32([1, 3, 0.3, 1, 2]), RATE))
    even = run(make_pipeline(MICS, band=BAND), blocks(samples, RATE))
    assert errors(uneven, 70) == pytest.approx(errors(even, 70), abs=0.001)
    assert pipeline.faults == {}


def test_a_sound_that_clips_every_channel_still_has_a_bearing():
    pipeline = make_pipeline(MICS, band=BAND)
    found = run(pipeline, blocks(np.clip(300 * recording(3), -1, 1), RATE))
    assert errors(found, 70) == pytest.approx([0] * 3, abs=0.5)
    assert pipeline.faults == dict.fromkeys(range(1, 6), "clipped")


def test_one_microphone_left_gives_nothing():
    assert run(make_pipeline(MICS, band=BAND), blocks(recording(3) * np.float32([0, 0, 1, 0, 0]), RATE)) == []


def test_a_clip_padded_with_silence_loses_no_sound_and_raises_no_alarm():
    samples, warnings = recording(3), []
    samples[:RATE] = 0
    found = run(make_pipeline(MICS, band=(40, 900), warn=warnings.append), blocks(samples, RATE))
    assert [bearing.time - EPOCH for bearing in found] == pytest.approx([1.5, 2.5])
    assert warnings == []


def test_samples_that_are_not_numbers_are_read_as_silence():
    samples, warnings = recording(2), []
    samples[100, 1], samples[5000, 3] = np.nan, np.inf
    found = run(make_pipeline(MICS, band=BAND, warn=warnings.append), blocks(samples, RATE))
    assert errors(found, 70) == pytest.approx([0, 0], abs=0.5)
    assert len(warnings) == 1


@pytest.mark.parametrize("sizes", [[400], [1, 977, 13], [3999], [30000]])
@pytest.mark.parametrize("band", [BAND, (40, 900)], ids=["decimated", "as it is"])
def test_the_edges_of_blocks_change_nothing_even_as_a_fault_comes_and_goes(sizes, band):
    samples = recording(7)
    samples[2 * RATE : 4 * RATE, 1] += np.tile(np.float32([1, -1]), RATE)  # clipped, by a whine above the band

    def found(sizes):
        stream = blocks(samples, RATE, sizes, EPOCH + 0.13)
        return np.array(
            [(b.time - EPOCH, b.bearing, b.sigma) for b in run(make_pipeline(MICS, band=band, snapshot=0.5), stream)]
        )

    assert len(found(None)) == 14
    assert found(sizes) == pytest.approx(found(None), abs=1e-3)


def test_no_snapshot_spans_a_gap_and_progress_keeps_its_promise():
    samples, pipeline, times = recording(8), make_pipeline(MICS, band=BAND), []
    for block in [*blocks(samples[:11200], RATE, [500]), *blocks(samples[11200:], RATE, [500], EPOCH + 100.7)]:
        promised = pipeline.progress
        times += (found := [bearing.time for bearing in pipeline.push(block)])
        assert min([*found, pipeline.progress]) >= promised
    assert pipeline.progress == EPOCH + 105
    times += [bearing.time for bearing in pipeline.flush()]
    expected = [0.5, 1.5, 2.4, 101.5, 102.5, 103.5, 104.5, 105.45]  # the middles of what there is, if that is enough
    assert np.array(times) - EPOCH == pytest.approx(expected, abs=0.005)


@pytest.mark.parametrize("frames", [0, 1, 30])
def test_a_scrap_of_audio_gives_nothing(frames):
    scrap = Block(recording(1)[:frames], RATE, EPOCH, RATE - 1)
    assert run(make_pipeline(MICS, band=BAND), [scrap]) == []


def test_a_moving_node_reports_from_where_it_is_and_only_when_it_knows():
    poses = SimpleNamespace(at=lambda time: [Pose(10, 20, 3, 300), Pose(0, 0, 0, None), None][int(time - EPOCH)])
    warnings = []
    pipeline = make_pipeline(MICS, band=BAND, poses=poses, warn=warnings.append, node={"heading": 15})
    (found,) = run(pipeline, blocks(recording(3), RATE))
    assert (found.east, found.north, found.up, found.bearing) == pytest.approx((10, 20, 3, 25), abs=0.5)
    assert [("heading" in warning, "position" in warning) for warning in warnings] == [(True, False), (False, True)]


@pytest.mark.parametrize("height", [0, 80])
def test_a_stated_wind_is_allowed_for(height):
    """The simulator's wavefronts drift with the air: this wind turns them by a degree."""
    mics = [[0.5, 0.5, 0.5], [-0.5, -0.5, 0.5], [0.5, -0.5, -0.5], [-0.5, 0.5, -0.5]] if height else MICS.tolist()
    scenario = {
        "site": {"wind_speed": 10, "wind_from": 280},
        "bearing": {"band": BAND},
        "simulation": {"duration": 3, "rate": 2000},
        "node": [{"id": "a", "position": [0, 0], "heading": 50, "mics": mics}],
        "source": [{"sound": "noise", "band": BAND, "level": 110, "position": [-100, 100, height]}],
    }
    scene = Scene(load_scenario(scenario), 1)
    site = scene.scenario.site
    found = run(Pipeline(site, site.nodes[0]), scene.blocks("a"))
    unaware = run(Pipeline(replace(site, wind=(0, 0)), site.nodes[0]), scene.blocks("a"))
    assert errors(found, 315) == pytest.approx([0] * 3, abs=0.15)
    assert np.abs(errors(unaware, 315)).min() > 0.8
    if height:
        assert found[1].elevation == pytest.approx(np.degrees(np.arctan2(80, 100 * np.sqrt(2))), abs=0.2)


def decimated(decimator, stream):
    parts = [part for part in map(decimator.push, stream) if len(part.samples)]
    times = [part.start + np.arange(len(part.samples)) / part.rate for part in parts]
    return np.concatenate(times), np.concatenate([part.samples for part in parts])


@pytest.mark.parametrize(("rate", "highest"), [(48000, 500), (44100, 3000), (48000, 8000), (16000, 1000)])
def test_the_decimator_keeps_the_band_without_delay_and_stops_its_aliases(rate, highest):
    decimator = Decimator(rate, highest)
    hertz = np.array([0.1 * highest, highest, decimator.rate - highest, decimator.rate - 0.2 * highest])
    samples = np.sin(2 * np.pi * np.outer(np.arange(rate // 4) / rate, hertz)).astype(np.float32)
    times, output = decimated(decimator, blocks(samples, rate, [1000, 7, 333], start=0))
    assert 3 * highest <= decimator.rate < 6 * highest
    assert np.diff(times) == pytest.approx(1 / decimator.rate)
    assert np.abs(output - np.sin(2 * np.pi * np.outer(times, hertz)) * [1, 1, 0, 0]).max() < 10 ** (-50 / 20)


@given(st.integers(0, 500), st.lists(st.integers(1, 900), min_size=1, max_size=3))
def test_the_decimator_gives_the_same_frames_wherever_it_enters(entry, sizes):
    samples = np.random.default_rng(0).normal(size=(1500, 2)).astype(np.float32)
    times, whole = decimated(Decimator(8000, 500), blocks(samples, 8000, start=0))
    late = (replace(b, index=b.index + entry) for b in blocks(samples[entry:], 8000, sizes, start=entry / 8000))
    later, part = decimated(Decimator(8000, 500), late)
    assert later == pytest.approx(times[-len(later) :])
    assert part == pytest.approx(whole[-len(part) :], abs=1e-5)


def test_the_buffer_is_addressed_by_frame_number():
    buffer, frames = SampleBuffer(), np.arange(100, dtype=np.float32)[:, None]
    for index in (20, 30, 40):
        buffer.append(Block(frames[index : index + 10], 10, 1000 + index / 10, index))
    assert buffer.read(0, 33).ravel().tolist() == list(range(20, 33))
    buffer.discard_before(45)
    assert (buffer.first, buffer.end, buffer.read(40, 99).ravel().tolist()) == (45, 50, list(range(45, 50)))
    assert (buffer.time_of(25), buffer.index_of(1007)) == (1002.5, 70)
