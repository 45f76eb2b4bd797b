"""A scene becomes a folder: one recording for each node, a site file, and the truth."""

import csv
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import soundfile
import tomli_w

from soundpost.simulation.routes import Arc, velocity
from soundpost.simulation.scenario import ScenarioLike, load_scenario
from soundpost.simulation.scene import Listener, Scene
from soundpost_common.arrays import Floats
from soundpost_common.errors import InputError
from soundpost_common.geometry import bearing_of, compass_degrees
from soundpost_common.tables.delimited import guarded

_MARK = "# Written by soundpost simulate"
_ROWS_A_SECOND = 5  # of truth and poses; straight lines between them miss a bend at 1 g by 5 cm
_WAV_LIMIT = 2**32 - 2**16  # bytes of samples that a plain WAV file can hold


@dataclass(frozen=True)
class Simulation:
    """The files that `simulate` wrote."""

    site: Path
    truth: Path
    recordings: tuple[Path, ...]


def simulate(
    scenario: ScenarioLike,
    folder: Path | str,
    *,
    seed: int | None = None,
    progress: Callable[[float, float], None] | None = None,
) -> Simulation:
    """Write a scenario's recordings, site file and truth into a folder.

    Args:
        scenario: a scenario file, or a dictionary laid out like one.
        folder: is made if need be. Files in it are replaced only if an earlier simulation wrote its site file.
        seed: overrides the scenario's. The same seed gives the same samples.
        progress: is told how many seconds of audio are done, and how many there are, over all nodes.
    """
    scene, folder = Scene(load_scenario(scenario), seed), Path(folder)
    listeners = list(scene.listeners.values())
    recordings = tuple(folder / f"{listener.node.id}.wav" for listener in listeners)
    poses = {each.node.id: folder / f"{each.node.id}-poses.csv" for each in listeners if each.moving}
    made, actual = Simulation(folder / "site.toml", folder / "truth.csv", recordings), folder / "actual-nodes.csv"
    try:
        _claim(made.site, [made.truth, actual, *recordings, *poses.values()])
        _write_site(scene, made, poses)
        _write_csv(made.truth, ("time", "source", "east", "north", "up"), _truth(scene))
        columns = ("node", "east", "north", "up", "heading", "clock_offset", "clock_drift")
        _write_csv(actual, columns, map(_actual, listeners))
        for node, path in poses.items():
            _write_csv(path, ("time", "east", "north", "up", "heading"), _poses(scene, scene.listeners[node]))
        for done, (listener, path) in enumerate(zip(listeners, recordings, strict=True)):
            for share in _write_audio(scene, listener, path):
                if progress:
                    progress((done + share) * scene.recording.duration, len(listeners) * scene.recording.duration)
    except (OSError, soundfile.SoundFileError) as error:
        raise InputError(f"{folder}: cannot write the simulation ({error}). Choose another folder.") from error
    return made


def _claim(site: Path, others: Sequence[Path]) -> None:
    """Make sure that no real recording or site file is about to be replaced."""
    site.parent.mkdir(parents=True, exist_ok=True)
    if site.is_file() and site.read_bytes().startswith(_MARK.encode()):
        return
    for path in (site, *others):
        if path.exists():
            raise InputError(f"{path} is there already, and was not simulated. Choose another folder.")


def _write_site(scene: Scene, made: Simulation, poses: dict[str, Path]) -> None:
    nodes = []
    for table, node, audio in zip(scene.scenario.site_tables["node"], scene.listeners, made.recordings, strict=True):
        added = {"audio": audio.name, "start": scene.recording.start}
        nodes.append({**table, **added, **({"poses": poses[node].name} if node in poses else {})})
    lines = [f"{_MARK}, with seed {scene.seed}. Full scale is {scene.full_scale:g} dB SPL."]
    for name, tables in {**scene.scenario.site_tables, "node": nodes}.items():
        header, tables = (f"[[{name}]]", tables) if isinstance(tables, list) else (f"[{name}]", [tables])
        for table in tables:
            lines += ["", header, *(f"{key} = {_inline(value)}" for key, value in table.items())]
    made.site.write_text("\n".join([*lines, ""]), encoding="utf-8")


def _inline(value: object) -> str:
    """A TOML value on one line, where the library would give every coordinate its own."""
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(_inline, value))}]"
    if isinstance(value, dict):
        return f"{{ {', '.join(f'{key} = {_inline(item)}' for key, item in value.items())} }}"
    if isinstance(value, np.ndarray | np.generic):
        return _inline(value.tolist())
    return tomli_w.dumps({"value": value}).removeprefix("value = ").strip()


def _write_audio(scene: Scene, listener: Listener, path: Path) -> Iterator[float]:
    columns = np.array(listener.node.channels) - 1
    width = int(columns.max()) + 1
    container = "RF64" if 3 * width * scene.frames > _WAV_LIMIT else "WAV"
    with soundfile.SoundFile(path, "w", scene.recording.rate, width, "PCM_24", format=container) as file:
        for block in scene.blocks(listener.node.id):
            frames = np.zeros((len(block.samples), width), np.float32)
            frames[:, columns] = block.samples
            file.write(frames)
            yield (block.index + len(frames)) / scene.frames


def _write_csv(path: Path, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    with path.open("w", encoding="utf-8", newline="") as file:
        writer = csv.writer(file)
        writer.writerow(header)
        writer.writerows(map(_cell, row) for row in rows)


def _cell(value: object) -> object:
    if isinstance(value, float):
        return round(value, 6) + 0.0
    return guarded(value) if isinstance(value, str) else value


def _moments(begin: float, end: float) -> Iterator[Floats]:
    """Evenly spaced times from `begin` to `end`, a few thousand at once."""
    steps = math.ceil((end - begin) * _ROWS_A_SECOND)
    for first in range(0, steps + 1, 4096):
        yield begin + np.arange(first, min(first + 4096, steps + 1)) * ((end - begin) / steps)


def _truth(scene: Scene) -> Iterator[Sequence[object]]:
    """Each bang or call is a source of its own with one row, which is how `evaluate` knows an event."""
    recording = scene.recording
    for source in scene.emitters.values():
        begin, end = max(source.span[0], 0.0), min(source.span[1], recording.duration)
        if source.interferer or end <= begin:
            continue
        if source.events:
            for number, time in enumerate(source.events, 1):
                if begin <= time <= end:
                    yield recording.start + time, f"{source.id} #{number}", *source.route.at(np.array(time))
            continue
        still = isinstance(source.route, Arc) and not source.route.speed
        for times in [np.array([begin, end])] if still else _moments(begin, end):
            for time, place in zip(times, source.route.at(times), strict=True):
                yield recording.start + time, source.id, *place


def _actual(listener: Listener) -> Sequence[object]:
    place = listener.route.at(np.zeros(1))[0] + listener.shift
    return listener.node.id, *place, listener.heading % 360, listener.clock_offset, listener.clock_drift


def _poses(scene: Scene, listener: Listener) -> Iterator[Sequence[object]]:
    """The pose log of the carrier, without the node's error of place. Its heading is its course."""
    for times in _moments(0, scene.recording.duration):
        headings = bearing_of(velocity(listener.route, times))
        for time, place, heading in zip(times, listener.route.at(times), headings, strict=True):
            yield scene.recording.start + time, *place, compass_degrees(heading)
