"""Recordings: formats, damage, start times and folders, against what was written."""

import contextlib
import itertools
import pickle
import struct
import tracemalloc
from datetime import UTC, datetime

import numpy as np
import pytest
import soundfile
from hypothesis import given, settings
from hypothesis import strategies as st

from soundpost_common.errors import InputError
from soundpost_common.site import Node, Site
from soundpost_node.audio.block import Block
from soundpost_node.audio.files import open_recording
from soundpost_node.audio.recorder import Recorder

EPOCH = 1_780_000_000  # 2026-05-28T20:26:40Z
RATE = 8000
SOUND = (np.random.default_rng(0).integers(-8000, 8000, (10 * RATE, 3)) / 32768).astype(np.float32)


def write(path, samples=SOUND[:RATE], rate=RATE, before=b"", after=b"", **keys):
    path.parent.mkdir(exist_ok=True)
    soundfile.write(path, samples, rate, **keys)
    if before or after:
        body = b"WAVE" + before + path.read_bytes()[12:] + after
        path.write_bytes(chunk(b"RIFF", body))
    return path


def chunk(name, body):
    return name + struct.pack("<I", len(body)) + body + b"\0" * (len(body) % 2)


def bext(day, clock, samples):
    return chunk(b"bext", bytes(320) + day + clock + struct.pack("<Q", samples) + bytes(256))


def audiomoth(when):
    return chunk(b"LIST", b"INFO" + chunk(b"ICMT", b"Recorded at " + when + b" by AudioMoth 24526B065D325963\0"))


def opened(audio, **keys):
    return open_recording(Site(), Node(id="a", position=(0, 0), audio=audio, **{"channels": (1, 2, 3)} | keys))


def heard(recording, *times):
    return np.concatenate([block.samples for block in recording.blocks(*times)])


@pytest.mark.parametrize(
    ("container", "subtype"),
    [
        *(("WAV", subtype) for subtype in ("PCM_U8", "PCM_16", "PCM_24", "PCM_32", "FLOAT", "DOUBLE", "ULAW")),
        *(("WAVEX", "PCM_24"), ("RF64", "PCM_24"), ("W64", "PCM_16"), ("AIFF", "PCM_16"), ("FLAC", "PCM_24")),
        *(("WAV", "IMA_ADPCM"), ("OGG", "VORBIS"), ("OGG", "OPUS"), ("MP3", "MPEG_LAYER_III")),
    ],
)
def test_every_format_reads_as_libsndfile_reads_it_whole(tmp_path, container, subtype):
    path = write(tmp_path / "take", SOUND[:, :2], 16000, format=container, subtype=subtype)
    whole = soundfile.read(path, dtype="float32")[0][:, ::-1]
    recording = opened(path, start=EPOCH, channels=(2, 1))
    assert not recording.notes
    assert heard(recording).dtype == np.float32
    np.testing.assert_allclose(heard(recording), whole, atol=1e-6)
    np.testing.assert_allclose(heard(recording, EPOCH + 3.5), whole[56000:], atol=1e-2 if subtype == "OPUS" else 1e-6)


@pytest.mark.parametrize("name", ["a.wav", "a.rf64", "a.flac", "a.mp3", "a.ogg"])
def test_a_cut_file_is_read_as_far_as_it_goes(tmp_path, caplog, name):
    path = write(tmp_path / name, SOUND[:, :1])
    whole = soundfile.read(path, dtype="float32", always_2d=True)[0]
    path.write_bytes(path.read_bytes()[: path.stat().st_size * 3 // 4 | 1])
    recording = opened(path, start=EPOCH, channels=(1,))
    samples = heard(recording)
    assert 0.55 < len(samples) / len(whole) < 0.77
    assert recording.end == pytest.approx(EPOCH + len(samples) / RATE, abs=1e-5)
    np.testing.assert_allclose(samples, whole[: len(samples)], atol=1e-6)
    assert "cut short" in caplog.text


@pytest.mark.parametrize(
    ("name", "at", "size"),
    [
        ("a.wav", 40, bytes(4)),
        ("a.wav", 40, b"\xff" * 4),
        ("a.wav", 40, struct.pack("<I", 6000)),
        ("a.rf64", 20, bytes(24)),
        ("a.flac", 22, bytes(4)),
    ],
)
def test_a_file_that_was_never_closed_is_read_whole(tmp_path, caplog, name, at, size):
    path = write(tmp_path / name, SOUND)
    data = path.read_bytes()
    path.write_bytes(data[:at] + size + data[at + len(size) :])
    recording = opened(path, start=EPOCH)
    np.testing.assert_array_equal(heard(recording), SOUND)
    np.testing.assert_array_equal(heard(recording, EPOCH + 7), SOUND[7 * RATE :])
    assert "never closed" in caplog.text


def test_samples_that_are_not_numbers_do_not_reach_the_detectors(tmp_path):
    path = write(tmp_path / "a.wav", np.array([[0.5, np.nan, np.inf]] * 10), subtype="FLOAT")
    assert np.isfinite(heard(opened(path, start=0)) ** 2).all()


@pytest.mark.parametrize(
    ("name", "chunks", "zone", "late"),
    [
        ("a", chunk(b"guan", b"GUANO|Version: 1.0\nTimestamp: 2026-05-28T22:26:40.25+02:00"), "UTC-6", 0.25),
        ("a", chunk(b"guan", b"Timestamp: 2026-05-28 14:26:40-6:00"), None, 0),
        ("a", chunk(b"guan", b"Timestamp: 2026-05-28T14:26:40"), "America/Denver", 0),
        (
            "20260528_142640",
            chunk(b"wamd", struct.pack("<HI2sHI", 0, 2, b"", 5, 25) + b"2026-05-28 14:26:40-06:00"),
            None,
            0,
        ),
        ("20260529_015640", audiomoth(b"01:56:40 29/05/2026 (UTC+5:30)"), "UTC", 0),
        ("a", audiomoth(b"20:26:40 05/06/2026 (UTC)"), None, 8 * 86400),
        ("a", bext(b"2026-05-28", b"20:25:47", 73600 * RATE + 4), "UTC", 4 / RATE),
        ("a", bext(b"2026:05:28", b"20.26.40", 3600 * RATE), "UTC", 0),
        ("a", bext(b"2026-05-28", b"23:59:58", 3 * RATE), "UTC", 12803),
        ("SM4_20260528_142640", b"", "UTC-6", 0),
        ("20260528_142640-0100", chunk(b"guan", b"Timestamp: 99:99"), "UTC-6", 0),
        ("gate_20260528T202640.125Z", b"", None, 0.125),
        ("S20260529T062640.5+1000_bush", b"", None, 0.5),
        ("2026-05-28 20-26-40", b"", "UTC", 0),
        (f"{EPOCH:X}", b"", None, 0),
    ],
)
@pytest.mark.parametrize("side", ["before", "after"])
def test_start_times(tmp_path, name, chunks, zone, late, side):
    recording = opened(write(tmp_path / f"{name}.WAV", **{side: chunks}), timezone=zone)
    assert recording.start == pytest.approx(EPOCH + late, abs=1e-6)
    assert recording.end - recording.start == pytest.approx(1)


@pytest.mark.parametrize(
    ("name", "keys", "message"),
    [
        ("20260528_142640.wav", {}, "in no stated time zone.*timezone ="),
        ("a.wav", {}, "start ="),
        ("a.wav", {"start": 0, "channels": (4,)}, "uses channel 4.*only 3"),
        ("20261025_023000.wav", {"timezone": "Europe/Berlin"}, "comes twice"),
    ],
)
def test_what_is_not_known_is_asked_for(tmp_path, name, keys, message):
    with pytest.raises(InputError, match=f"{name}.*{message}"):
        opened(write(tmp_path / name), **keys)


def test_no_audio(tmp_path):
    (tmp_path / "text.wav").write_text("not audio")
    for path, message in [
        (write(tmp_path / "empty.wav", SOUND[:0]), "no frames"),
        (tmp_path / "text.wav", "not audio"),
        (tmp_path / "*.flac", "no audio file"),
        (write(tmp_path / "20260528_202640T.WAV", after=audiomoth(b"20:26:40 28/05/2026 (UTC)")), "Expand it"),
    ]:
        with pytest.raises(InputError, match=message):
            opened(path, start=0)


def test_a_pulse_log_times_every_frame(tmp_path):
    def stamp(seconds):
        return f"{datetime.fromtimestamp(EPOCH + seconds, UTC):%Y-%m-%dT%H:%M:%S.%f}"[:-3]

    def frames(seconds):
        return round(RATE * seconds * (1 + 100e-6) + 1e-4 * seconds**2)

    rows = [f"{k},{stamp(k + 2.2)},{frames(k)},{stamp(k + 1.6)},{stamp(k - 1 + (k == 5))},A" for k in range(1, 120)]
    header = "PPS_NUMBER,AUDIOMOTH_TIME,TOTAL_SAMPLES,LAST_RMC_AUDIOMOTH_TIME,LAST_RMC_GPS_TIME,STATUS"
    (tmp_path / "a.CSV").write_text("\n".join([header, f"0,{stamp(2.2)},0,,,", *rows, "120,2026-"]))
    write(tmp_path / "a.WAV", np.zeros(120 * RATE), after=audiomoth(b"20:26:42 28/05/2026 (UTC)"))
    recording = opened(tmp_path, channels=(1,))
    for seconds in (0, 5, 50, 119):
        block = next(recording.blocks(EPOCH + seconds))
        assert block.index == pytest.approx(frames(seconds), abs=1)
        assert block.start == pytest.approx(EPOCH + seconds, abs=1.5 / RATE)


@pytest.fixture(scope="module")
def season(tmp_path_factory):
    """Seconds 0 to 2 and 2 to 4; 3 to 6, which overlaps; 4 to 5, which adds nothing; then 8 to 10 after a gap."""
    folder = tmp_path_factory.mktemp("season [1]")
    for name, first, end in [("z", 0, 2), ("y", 2, 4), ("day/x", 3, 6), ("w", 4, 5), ("v", 8, 10)]:
        write(
            folder / f"{name}_20260528T20264{first}Z.{'flac' if first == 2 else 'WAV'}",
            SOUND[first * RATE : end * RATE],
        )
    for name in ("._z.wav", "CONFIG.TXT", "20260528T202650Z.wav"):
        (folder / name).write_bytes(b"\0\5")
    return folder


def test_a_folder_with_gaps_and_overlaps(season):
    recording = pickle.loads(pickle.dumps(opened(season)))
    assert recording.runs == [(EPOCH, EPOCH + 6), (EPOCH + 8, EPOCH + 10)]
    assert [block.index // RATE for block in recording.blocks()] == [0, 1, 2, 3, 4, 5, 0, 1]
    np.testing.assert_array_equal(heard(recording), np.delete(SOUND, slice(6 * RATE, 8 * RATE), axis=0))
    assert len(recording.notes) == 3
    assert opened(season / "[vz]*.wav").runs == [(EPOCH, EPOCH + 2), (EPOCH + 8, EPOCH + 10)]
    assert opened(season, start=100).runs == [(100, 106), (108, 110)]


@given(st.lists(st.floats(-1, 11), max_size=4))
def test_ranges_tile_and_keep_their_indices(season, cuts):
    recording = opened(season)
    edges = [None, *(EPOCH + cut for cut in sorted(cuts)), None]
    blocks = [block for times in itertools.pairwise(edges) for block in recording.between(*times).blocks(*times)]
    indices = np.concatenate([block.index + np.arange(len(block.samples)) for block in blocks])
    np.testing.assert_array_equal(indices, np.r_[: 6 * RATE, : 2 * RATE])
    for block in blocks:
        first = round((block.start - EPOCH) * RATE)
        np.testing.assert_array_equal(block.samples, SOUND[first : first + len(block.samples)])


def test_an_overlap_of_other_audio_or_a_new_rate_starts_a_new_run(tmp_path):
    write(tmp_path / "20260528T202640Z.wav", SOUND[: 2 * RATE])
    write(tmp_path / "20260528T202641Z.wav", SOUND[-2 * RATE :])
    write(tmp_path / "20260528T202643Z.wav", SOUND[:4000], 4000)
    assert np.subtract(opened(tmp_path).runs, EPOCH).tolist() == [[0, 2], [2, 3], [3, 4]]


@pytest.mark.parametrize("names", [("part2", "part10"), ("20260528_202640", "20260528_202642")])
def test_files_follow_on_from_a_given_start(tmp_path, names):
    write(tmp_path / f"{names[0]}.wav", SOUND[:19000])
    write(tmp_path / f"{names[1]}.wav", SOUND[19000:])
    recording = opened(tmp_path, start=EPOCH + 0.5)
    assert recording.runs == [(EPOCH + 0.5, EPOCH + 10.5)]
    np.testing.assert_array_equal(heard(recording), SOUND)


@pytest.mark.parametrize("stamped", [True, False])
def test_one_file_for_each_channel(tmp_path, stamped):
    chunks = bext(b"2026-05-28", b"20:26:40", 73600 * RATE) if stamped else b""
    paths = [write(tmp_path / f"take_Tr{9 + k}.wav", SOUND[:, k], before=chunks) for k in range(3)]
    keys = {"timezone": "UTC"} if stamped else {"start": EPOCH}
    np.testing.assert_array_equal(heard(opened(tmp_path, **keys)), SOUND)
    np.testing.assert_array_equal(heard(opened(tuple(paths[::-1]), **keys)), SOUND[:, ::-1])
    paths[0].write_bytes(b"")
    with pytest.raises(InputError, match="Tr9"):
        opened(tmp_path, channels=(1, 2), **keys)


def test_a_given_start_does_not_pass_from_a_lost_first_file_to_the_second(tmp_path):
    paths = [write(tmp_path / f"20260528_20{minute}40.wav") for minute in (26, 36, 46)]
    paths[1].write_bytes(b"")
    (tmp_path / "0 notes.wav").write_bytes(b"")
    assert np.subtract(opened(tmp_path, start=EPOCH + 9).runs, EPOCH).tolist() == [[9, 10], [1209, 1210]]
    paths[0].write_bytes(b"")
    with pytest.raises(InputError, match=r"202640\.wav.*start.*204640\.wav"):
        opened(tmp_path, start=EPOCH + 0.25)
    assert opened(tmp_path, start=EPOCH + 1200.25).start == EPOCH + 1200.25  # plainly that of the one that is left


@pytest.mark.parametrize("listed", [False, True])
def test_a_stray_copy_of_one_channel_costs_only_its_own_take(tmp_path, listed):
    for minute, track in itertools.product((26, 36, 46), range(3)):
        write(tmp_path / f"20260528T20{minute}40Z_Tr{track}.wav", SOUND[:RATE, track])
    write(tmp_path / "20260528T203640Z_Tr0 (1).wav", SOUND[:RATE, 0])
    recording = opened(tuple(tmp_path / f"*Tr{track}*.wav" for track in range(3)) if listed else tmp_path)
    assert np.subtract(recording.runs, EPOCH).tolist() == [[0, 1], [1200, 1201]]
    np.testing.assert_array_equal(heard(recording), np.tile(SOUND[:RATE], (2, 1)))
    (note,) = recording.notes
    assert "Tr0 (1).wav" in note


def test_a_channel_that_most_takes_lack_is_not_mistaken_for_a_copy(tmp_path):
    for minute, track in [(26, 0), (26, 1), (26, 2), (36, 0), (36, 2), (46, 0), (46, 2)]:
        write(tmp_path / f"20260528T20{minute}40Z_Tr{track}.wav", SOUND[:RATE, track])
    np.testing.assert_array_equal(heard(opened(tmp_path, channels=(1, 2))), SOUND[:RATE, :2])


def test_what_a_node_records_is_played_with_the_same_site_file(tmp_path):
    node = Node(id="a", position=(0, 0), channels=(5, 2, 3), audio=tmp_path)
    recorder = Recorder(tmp_path, node)
    for first in range(0, len(SOUND), RATE):
        recorder.write(Block(SOUND[first : first + RATE], RATE, EPOCH + 0.123456 + first / RATE / 1.0001, first))
    recorder.close()
    recording = open_recording(Site(), node)
    np.testing.assert_allclose(heard(recording), SOUND, atol=1e-6)
    assert recording.runs == [pytest.approx((EPOCH + 0.123456, EPOCH + 0.123456 + 10 / 1.0001), abs=1e-5)]


def test_memory_does_not_grow_with_the_file(tmp_path):
    recording = opened(write(tmp_path / "a.wav", np.tile(SOUND, (30, 1))), start=0)
    tracemalloc.start()
    frames = sum(len(block.samples) for block in recording.blocks())
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert frames == 30 * len(SOUND)
    assert peak < SOUND.nbytes


@settings(max_examples=150)
@given(
    st.sampled_from(["wav", "rf64", "flac"]),
    st.lists(st.tuples(st.integers(0, 150), st.binary(min_size=1, max_size=4))),
)
def test_a_damaged_header_is_read_or_refused(tmp_path_factory, ending, damage):
    chunks = chunk(b"guan", b"Timestamp: 2026-05-28T20:26:40Z") if ending == "wav" else b""
    path = write(tmp_path_factory.getbasetemp() / f"damaged.{ending}", SOUND[:500], before=chunks)
    data = bytearray(path.read_bytes())
    for at, value in damage[:3]:
        data[at : at + len(value)] = value
    path.write_bytes(data)
    with contextlib.suppress(InputError):
        assert all(np.isfinite(block.samples).all() for block in opened(path, start=0, channels=(1,)).blocks())
