"""What a report is made from: estimates, and measurements with the engine's verdicts."""

import itertools
import math
from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field

from soundpost.offline.recordings import Progress, measure
from soundpost.offline.stream import Refusals, run_engine
from soundpost.stored import stored_estimates
from soundpost_common.errors import InputError, NoEstimate
from soundpost_common.records import Estimate, Located, Measurement, Source, Track
from soundpost_common.site import Site
from soundpost_fusion.live import Judged
from soundpost_fusion.options import Options
from soundpost_fusion.store import StoreReader, store_path
from soundpost_fusion.store.schema import Identity, identity
from soundpost_node.audio.files import Recording, open_recording

RESIDUAL_UNITS = {"bearing": ("°", 1.0), "arrival": ("ms", 1000.0), "doppler": ("Hz", 1.0)}  # each with its factor
MOST_MEASUREMENTS = 100_000  # that are kept to be plotted; more would only cover each other
_MOST_ESTIMATES = 500_000
_VERDICT_WITHIN = 600.0  # seconds after a measurement by which the engine has said its last word on it


@dataclass
class Run:
    """`counts` are by (node, kind, used) and exact. `sample` holds one in `thinning` of each node's measurements."""

    site: Site
    span: tuple[float, float] = (math.inf, -math.inf)
    estimates: list[Estimate] = field(default_factory=list)
    recordings: dict[str, Recording] = field(default_factory=dict)
    counts: Counter[tuple[str, str, bool | None]] = field(default_factory=Counter)
    sample: defaultdict[tuple[str, str], list[Judged]] = field(default_factory=lambda: defaultdict(list))
    thinning: int = 1
    refusals: Counter[tuple[str, str]] = field(default_factory=Counter)
    why: dict[tuple[str, str], str] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    _seen: Counter[tuple[str, str]] = field(default_factory=Counter)
    _kept: int = 0

    def cover(self, *times: float) -> None:
        """Widen the span to hold these times."""
        self.span = min(self.span[0], *times), max(self.span[1], *times)

    def hear(self, judged: Judged) -> None:
        """Count a measurement, and keep it if its turn has come."""
        key = judged.measurement.node, judged.measurement.kind
        self.cover(judged.measurement.time)
        self.counts[*key, judged.used] += 1
        if self._seen[key] % self.thinning == 0:
            self.sample[key].append(judged)
            self._kept += 1
        self._seen[key] += 1
        if self._kept > MOST_MEASUREMENTS:
            self.thinning *= 2
            for own in self.sample.values():
                del own[1::2]
            self._kept = sum(map(len, self.sample.values()))

    def keep(self, estimates: Iterable[Estimate]) -> None:
        """Take the estimates, all of which a report needs at once."""
        self.estimates = list(itertools.islice(estimates, _MOST_ESTIMATES + 1))
        if len(self.estimates) > _MOST_ESTIMATES:
            raise InputError(f"There are over {_MOST_ESTIMATES:,} estimates. Narrow the report with --start and --end.")
        for estimate in self.estimates:
            if estimate.time is not None:
                self.cover(estimate.time)

    def tracks(self) -> dict[int, list[Track]]:
        """Each track's estimates, by its id."""
        tracks = defaultdict(list)
        for estimate in self.estimates:
            if isinstance(estimate, Track):
                tracks[estimate.track].append(estimate)
        return tracks

    def sources(self) -> list[Source]:
        """The last estimate of each still source."""
        return list({each.track: each for each in self.estimates if isinstance(each, Source)}.values())

    def located(self, kind: str) -> Sequence[Located]:
        """The estimates of one kind; of a still source, only the last."""
        if kind == Source.kind:
            return self.sources()
        return [each for each in self.estimates if isinstance(each, Located) and each.kind == kind]


class _Witness(Refusals):
    """Holds each measurement until no further verdict on it can come."""

    def __init__(self, run: Run) -> None:
        super().__init__()
        self._run = run
        self._open: dict[Identity, Judged] = {}
        self._due = -math.inf

    def refused(self, kind: str, why: NoEstimate) -> None:
        super().refused(kind, why)
        self._run.refusals[kind, why.reason] += 1
        self._run.why.setdefault((kind, why.reason), why.detail.rstrip("."))

    def judged(self, measurement: Measurement, residual: float, used: bool) -> None:
        if given := self._open.get(key := identity(measurement)):
            self._open[key] = Judged(
                given.measurement, bool(used), float(residual) if math.isfinite(residual) else None
            )

    def note(self, measurement: Measurement) -> Measurement:
        if measurement.time > self._due:
            self.settle(measurement.time - _VERDICT_WITHIN)
            self._due = measurement.time + _VERDICT_WITHIN / 4
        self._open[identity(measurement)] = Judged(measurement)
        return measurement

    def settle(self, before: float = math.inf) -> None:
        for key in [key for key, judged in self._open.items() if judged.measurement.time < before]:
            self._run.hear(self._open.pop(key))


def replayed(site: Site, options: Options, start: float, end: float, workers: int, progress: Progress | None) -> Run:
    """Replay the recordings between two times."""
    run = Run(site)
    witness = _Witness(run)
    measurements = measure(site, start=start, end=end, workers=workers, progress=progress)
    _open_recordings(run)
    for recording in run.recordings.values():
        if max(start, recording.start) < min(end, recording.end):
            run.cover(max(start, recording.start), min(end, recording.end))
    if run.span[0] > run.span[1]:
        raise InputError(f"{site.path}: there is no audio between those times. `soundpost check` lists what there is.")
    run.keep(run_engine(map(witness.note, measurements), options, site.frame, site.zones, witness))
    witness.settle()
    return run


def stored(site: Site, start: float, end: float) -> Run:
    """What the service measured and published between two times."""
    run = Run(site)
    run.keep(stored_estimates(site, start, end))
    for judged in StoreReader(store_path(site)).judged(start, end):
        run.hear(judged)
    if run.span[0] > run.span[1]:
        raise InputError(f"{store_path(site)}: nothing is stored for those times. Widen --start and --end.")
    _open_recordings(run)
    return run


def _open_recordings(run: Run) -> None:
    for node in run.site.nodes:
        try:
            if node.audio is not None:
                run.recordings[node.id] = recording = open_recording(run.site, node, quiet=True)
                run.notes += recording.notes
        except InputError:  # a base station seldom holds the nodes' audio, and then there are just no spectrograms
            continue
