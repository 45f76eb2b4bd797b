"""The engine, driven by measurements that are already in order of time."""

import logging
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence

from soundpost_common.errors import NoEstimate
from soundpost_common.geodesy import Frame
from soundpost_common.records import Estimate, Measurement, Source
from soundpost_common.site.zone import Zone
from soundpost_fusion.engine import Engine
from soundpost_fusion.options import Options
from soundpost_fusion.tracking.stage import Context, Observer

log = logging.getLogger(__name__)


class Refusals(Observer):
    """Counts why there was no estimate, to be told once at the end."""

    def __init__(self) -> None:
        self._counts: Counter[tuple[str, str]] = Counter()
        self._examples: dict[tuple[str, str], str] = {}

    def refused(self, kind: str, why: NoEstimate) -> None:
        """Count one."""
        super().refused(kind, why)
        self._counts[kind, why.reason] += 1
        self._examples.setdefault((kind, why.reason), why.detail)

    def tell(self) -> None:
        """Log the counts, each with its first example."""
        for (kind, reason), count in self._counts.most_common():
            times = "once" if count == 1 else f"{count} times"
            log.info("no %s, %s (%s): %s", kind, times, reason, self._examples[kind, reason])


def run_engine(
    measurements: Iterable[Measurement],
    options: Options,
    frame: Frame | None = None,
    zones: Sequence[Zone] = (),
    refusals: Refusals | None = None,
) -> Iterator[Estimate]:
    """The estimates of a stream. A still source is given once, at the end, and not every time that it is refined."""
    refusals = refusals or Refusals()
    engine = Engine(Context(options, refusals), frame, zones)
    for measurement in measurements:
        if measurement.time >= engine.time + options.snapshot:
            yield from _but_sources(engine.advance(measurement.time))
        engine.add(measurement)
    yield from _but_sources(engine.drain())
    yield from engine.close()
    refusals.tell()


def _but_sources(estimates: list[Estimate]) -> Iterator[Estimate]:
    return (estimate for estimate in estimates if not isinstance(estimate, Source))
