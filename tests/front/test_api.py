import pkgutil
import re
import subprocess
import sys

import numpy as np
import pytest

import soundpost
from soundpost import InputError
from support.system import CHECKOUT


def test_every_public_name_loads_and_is_documented():
    manual = (CHECKOUT / "docs/python.md").read_text()
    assert [name for name in soundpost.__all__ if not getattr(soundpost, name).__doc__] == []
    assert [name for name in soundpost.__all__ if not re.search(rf"`{name}\b", manual)] == []


def test_no_public_name_is_also_a_module():
    """Importing the module would put it in the name's place."""
    assert {module.name for module in pkgutil.iter_modules(soundpost.__path__)} & {*soundpost.__all__} == set()


def test_importing_the_package_loads_nothing_heavy():
    code = "import sys, soundpost; sys.exit(any(name in sys.modules for name in ('numpy', 'matplotlib', 'zmq')))"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0


def test_the_manuals_examples_print_what_they_say(tmp_path):
    blocks = re.findall(r"```python\n(.*?)```", (CHECKOUT / "docs/python.md").read_text(), re.DOTALL)
    script = "\n".join(blocks).replace('"examples/', f'"{CHECKOUT}/examples/')
    done = subprocess.run([sys.executable, "-c", script], cwd=tmp_path, capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stderr
    assert done.stdout.splitlines() == re.findall(r"print\(.*\)  # (.*)", script)


@pytest.mark.parametrize("scale", [0.1, 5000.0])
def test_samples_may_be_in_any_unit(scale):
    noise = np.random.default_rng(0).normal(size=8010) * scale
    samples = np.stack([noise[10:], noise[:-10], noise[5:-5]], 1)  # the first microphone hears it 10 samples early
    mics = np.array([[5, 0], [-5, 0], [0, 6]]) * 343 / 4000
    found = soundpost.find_bearings(samples, 4000, mics, heading=20, start=100)
    assert [bearing.time for bearing in found] == pytest.approx([100.5, 101.5], abs=0.01)
    assert [bearing.bearing for bearing in found] == pytest.approx([110, 110], abs=0.3)


def test_onsets_and_pitch_from_arrays():
    time = np.arange(10 * 8000) / 8000
    noise = np.random.default_rng(0).normal(0, 1e-3, time.size)
    bang = np.where(time >= 6.25, 0.5 * np.exp(-np.abs(time - 6.25) / 0.002), 0)
    assert [arrival.time for arrival in soundpost.find_arrivals(noise + bang, 8000)] == pytest.approx([6.25], abs=1e-3)
    hum = sum(0.05 * np.sin(2 * np.pi * 52.3 * harmonic * time) for harmonic in range(1, 6))
    readings = soundpost.find_frequencies(noise + hum, 8000, fundamental=(35, 70))
    assert np.median([reading.frequency for reading in readings]) == pytest.approx(52.3, abs=0.02)


def test_a_pass_from_arrays():
    places = np.repeat([[-30.0, 35], [30, 20], [0, -25]], 41, 0)
    emitted = np.tile(np.arange(-10, 10.1, 0.5), 3)
    offsets = np.c_[14 * emitted, 0 * emitted] - places
    distances = np.linalg.norm(offsets, axis=1)
    heard = 100 * 343 / (343 + 14 * offsets[:, 0] / distances)
    found = soundpost.locate_frequencies(places, emitted + distances / 343, heard, 0.1)
    assert (found.speed, found.course, found.north) == pytest.approx((14, 90, 0), abs=0.1)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: soundpost.find_bearings(np.zeros((3, 900)), 900, np.eye(3)), r"shape \(frames, 3\), not \(3, 900\)"),
        (lambda: soundpost.find_bearings(np.zeros((900, 3)), 0, np.eye(3)), "rate must be"),
        (lambda: soundpost.find_bearings(np.zeros((900, 3)), 900, np.eye(3), bandd=(1, 2)), "bandd"),
        (lambda: soundpost.locate_bearings([[0, 0], [1, 1]], [1, 2, 3]), "2 places"),
        (lambda: soundpost.locate_bearings([[0, 0], [1, 1]], [1, np.nan]), "finite"),
        (lambda: soundpost.locate_arrivals([0, 0], [1]), "rows of 2 or 3"),
        (lambda: soundpost.Options(method="cauchey"), "Did you mean 'cauchy'"),
        (lambda: soundpost.Options().override(temperature=293), "Celsius"),
    ],
)
def test_bad_arguments_are_named(call, message):
    with pytest.raises(InputError, match=message):
        call()
