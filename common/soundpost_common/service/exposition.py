"""Prometheus metrics from plain values. The services keep their own counts, and list them only when scraped.

The lines are written here, because prometheus_client takes a third of a second over those of a thousand nodes, and
would hold up an estimate for as long.
"""

import itertools
import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import lru_cache
from typing import Any

from prometheus_client import CollectorRegistry, ProcessCollector, generate_latest

from soundpost_common.site import Node
from soundpost_common.wire import Status
from soundpost_common.wire.messages import FAULTS

CONTENT_TYPE = "text/plain; version=0.0.4; charset=utf-8"
Values = float | None | Mapping[Any, float | None]


def page(families: Iterable[str]) -> bytes:
    """A /metrics page of these families, and of the process's own memory and processor time."""
    registry = CollectorRegistry()
    ProcessCollector(registry=registry)
    return "".join(families).encode() + generate_latest(registry)


def family(name: str, meaning: str, values: Values, *labels: str) -> str:
    """The metric soundpost_NAME: a counter if it ends in _total, else a gauge.

    With labels, `values` maps each label, or tuple of labels, to a number. None means that it is not known.
    """
    samples = dict(values).items() if isinstance(values, Mapping) else [((), values)]
    lines = [
        f"soundpost_{name}{_labelled(labels, key)} {value + 0}\n"
        for key, value in samples
        if value is not None and math.isfinite(value)
    ]
    return _heading(name, meaning, "counter" if name.endswith("_total") else "gauge") + "".join(lines)


def histogram(name: str, meaning: str, bounds: Sequence[float], counts: Sequence[int], total: float) -> str:
    """The histogram soundpost_NAME, from the count up to each bound and above the one before. The last is infinite."""
    sums = list(itertools.accumulate(counts))
    edges = [*map(str, bounds[:-1]), "+Inf"]
    lines = [f'bucket{{le="{edge}"}} {count}' for edge, count in zip(edges, sums, strict=True)]
    lines += [f"sum {total}", f"count {sums[-1]}"]
    return _heading(name, meaning, "histogram") + "".join(f"soundpost_{name}_{line}\n" for line in lines)


def _heading(name: str, meaning: str, kind: str) -> str:
    return f"# HELP soundpost_{name} {meaning}\n# TYPE soundpost_{name} {kind}\n"


@lru_cache(maxsize=50_000)
def _labelled(labels: tuple[str, ...], key: object) -> str:
    values = map(str, key if isinstance(key, tuple) else [key])
    escaped = (value.replace("\\", r"\\").replace('"', r"\"").replace("\n", r"\n") for value in values)
    pairs = ",".join(f'{label}="{value}"' for label, value in zip(labels, escaped, strict=True))
    return f"{{{pairs}}}" if pairs else ""


def health_families(statuses: Sequence[tuple[Node, Status]]) -> Iterator[str]:
    """The nodes' own accounts of themselves, which have the same names on a node and at the base station."""
    nodes = [(node.id, status) for node, status in statuses]
    levels = {
        (node.id, channel): level
        for node, status in statuses
        for channel, level in zip(node.channels, status.levels, strict=False)
    }
    faults = {
        (node, channel, fault): 1
        for node, status in nodes
        for channel, fault in status.faults.items()
        if fault in FAULTS
    }
    dropped = {(node, reason): count for node, status in nodes for reason, count in status.dropped.items()}
    gaps = {(node, cause): count for node, status in nodes for cause, count in status.gaps.items()}
    yield family("channel_level_dbfs", "A channel's level.", levels, "node", "channel")
    yield family("channel_fault", "1 while a channel is dead, clipped or noisy.", faults, "node", "channel", "fault")
    yield family("spool_dropped_total", "Measurements that a node will never send.", dropped, "node", "reason")
    yield family("audio_gaps_total", "Breaks in a node's audio.", gaps, "node", "cause")
    for name, meaning, values in (
        ("spool_measurements", "Measurements that wait in the spool.", {n: s.spooled for n, s in nodes}),
        ("spool_bytes", "The size of the spool.", {n: s.spool_bytes for n, s in nodes}),
        ("spool_limit_bytes", "The size at which the spool drops its oldest.", {n: s.spool_limit for n, s in nodes}),
        ("node_problems", "Faults of a node's device, recorder or disk.", {n: len(s.problems) for n, s in nodes}),
    ):
        yield family(name, meaning, values, "node")
