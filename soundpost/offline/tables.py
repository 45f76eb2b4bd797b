"""`locate`: measurements to estimates, with no site file."""

import logging
import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from soundpost.offline.stream import Refusals, run_engine
from soundpost_common.errors import InputError, NoEstimate
from soundpost_common.geodesy import Frame
from soundpost_common.records import Bearing, Estimate, Measurement
from soundpost_common.tables.measurements import Table, read_measurements
from soundpost_fusion.engine import on_globe
from soundpost_fusion.methods import solve_event
from soundpost_fusion.options import Options

log = logging.getLogger(__name__)


def as_table(table: Table | Iterable[Measurement] | Path | str) -> Table:
    """A table, read from its file if need be."""
    if isinstance(table, Path | str):
        return read_measurements(table)
    return table if isinstance(table, Table) else Table(list(table))


def locate(table: Table | Iterable[Measurement] | Path | str, options: Options | None = None) -> Iterator[Estimate]:
    """The estimates from a table of measurements, or from records, in any order.

    Measurements that share an `event` give at most one estimate, and so do bearings that have neither an event nor a
    time. The others are a stream, whose snapshot is taken from the times between a node's bearings.
    """
    table, options = as_table(table), options or Options()
    events: dict[str | None, list[Measurement]] = {}
    stream: list[Measurement] = []
    for measurement in table.measurements:
        is_streamed = measurement.event is None and math.isfinite(measurement.time)
        (stream if is_streamed else events.setdefault(measurement.event, [])).append(measurement)
    if stream and None in events:
        node = events[None][0].node
        raise InputError(
            f"A bearing of node '{node}' has no time, though others do. Give it one, or add an event column."
        )
    stream.sort(key=lambda m: (m.time, m.node))

    def estimates() -> Iterator[Estimate]:
        yield from _solve_events(events, options, table.frame)
        yield from run_engine(stream, replace(options, snapshot=snapshot_of(stream) or options.snapshot), table.frame)

    return estimates()


def snapshot_of(stream: Sequence[Measurement]) -> float | None:
    """The usual time between one node's bearings, in a stream that is in order of time."""
    latest: dict[str, float] = {}
    gaps = []
    for bearing in (m for m in stream if isinstance(m, Bearing)):
        if (gap := bearing.time - latest.get(bearing.node, math.inf)) > 0.005:
            gaps.append(gap)
        latest[bearing.node] = bearing.time
    if not gaps:
        return None
    short = np.array(gaps)[np.array(gaps) < 1.5 * np.quantile(gaps, 0.25)]  # the longer ones skip snapshots
    return float(f"{np.median(short):.3g}")


def _solve_events(
    events: dict[str | None, list[Measurement]], options: Options, frame: Frame | None
) -> Iterator[Estimate]:
    refusals = Refusals()
    for name, measurements in events.items():
        if len({m.kind for m in measurements}) > 1:
            log.warning("event '%s' mixes kinds of measurement; only the commonest kind is used", name)
        try:
            yield on_globe(replace(solve_event(measurements, options), event=name), frame)
        except NoEstimate as why:
            refusals.refused("estimate", why)
            if len(events) > 1:
                log.info("event '%s' gives no estimate: %s", name, why)
    refusals.tell()
