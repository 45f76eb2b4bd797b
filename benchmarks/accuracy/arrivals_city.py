"""Live fire in Pittsburgh (ShotSpotter, Inc.; Calhoun et al., Tech Note 098; CC BY 4.0), with fewer and fewer sensors.

SOUNDPOST_FIELD names a folder with city/truth.json. Its "pulses" map tables of arrivals, and its "audio" site files,
to {"position": [east, north], "shots": count}; a table also has its "temperature".
"""

import json
import math
import os
from collections import Counter
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.tools import print_table
from soundpost.offline.recordings import measure
from soundpost.offline.stream import run_engine
from soundpost_common.ellipse import CHI_SQUARE_95
from soundpost_common.records import Event, Measurement
from soundpost_common.site import load_site
from soundpost_common.tables.measurements import read_measurements
from soundpost_fusion.options import Options

FOUND = 15.0  # metres

Truth = dict[str, Any]
Run = tuple[list[Measurement], Options, Truth]


def score(name: str, runs: list[Run]) -> list[object]:
    """A shot is found by an event within 15 m. Events further off, or beyond the number of shots, are false."""
    errors, shots, events, covered = [], 0, 0, 0
    for arrivals, options, truth in runs:
        in_order = sorted(arrivals, key=lambda arrival: arrival.time)
        found = [record for record in run_engine(in_order, options) if isinstance(record, Event)]
        distances = sorted(math.dist(event.position, truth["position"]) for event in found)
        errors += [distance for distance in distances[: truth["shots"]] if distance < FOUND]
        covered += sum(holds(event, truth["position"]) for event in found)
        shots, events = shots + truth["shots"], events + len(distances)
    false = 100 * (events - len(errors)) / shots
    return [name, shots, 100 * len(errors) / shots, false, float(np.median(errors)), 100 * covered / events]


def holds(event: Event, truth: list[float]) -> bool:
    """Whether the event's 95% ellipse holds the truth."""
    error = event.position - truth
    return bool(error @ np.linalg.solve(event.cov, error) < CHI_SQUARE_95)


def nearest_six(arrivals: list[Measurement], options: Options, truth: Truth) -> Run:
    """Of the sensors that reported at least as many pulses as half of the shots."""
    counts = Counter(arrival.node for arrival in arrivals)
    distances = {a.node: math.dist((a.east, a.north), truth["position"]) for a in arrivals}
    kept = sorted((node for node in counts if 2 * counts[node] >= truth["shots"]), key=distances.__getitem__)[:6]
    return [arrival for arrival in arrivals if arrival.node in kept], options, truth


def every_other(arrivals: list[Measurement], options: Options, truth: Truth) -> Run:
    kept = sorted({arrival.node for arrival in arrivals})[::2]
    return [arrival for arrival in arrivals if arrival.node in kept], options, truth


def each_left_out(arrivals: list[Measurement], options: Options, truth: Truth) -> list[Run]:
    nodes = sorted({arrival.node for arrival in arrivals})
    return [([arrival for arrival in arrivals if arrival.node != node], options, truth) for node in nodes]


def run(*, quick: bool, plots: Path) -> None:
    folder = Path(os.environ.get("SOUNDPOST_FIELD", "")) / "city"
    if not (folder / "truth.json").exists():
        print("Skipped: SOUNDPOST_FIELD does not name a folder with the city recordings.")
        return
    known, most = json.loads((folder / "truth.json").read_text()), 1 if quick else None
    tables = [
        (
            list(read_measurements(folder / name).measurements),
            Options().override(temperature=truth["temperature"]),
            truth,
        )
        for name, truth in list(known["pulses"].items())[:most]
    ]
    sites = [(load_site(folder / name), truth) for name, truth in list(known["audio"].items())[:most]]
    clips = [(list(measure(site)), Options.of(site), truth) for site, truth in sites]
    rows = [
        score("Pulses, all sensors", tables),
        score("Pulses, every other sensor", [every_other(*table) for table in tables]),
        score("Pulses, the nearest six", [nearest_six(*table) for table in tables]),
        score("Audio, six recorders", clips),
        score("Audio, each five of the six", [fewer for clip in clips for fewer in each_left_out(*clip)]),
    ]
    columns = ["% within 15 m", "False events per 100 shots", "Median error (m)", "% in the 95% ellipse"]
    print_table(["Input", "Shots", *columns], rows)
