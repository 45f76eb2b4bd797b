"""Prometheus metrics from plain values. The services keep their own counts, and list them only when scraped."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any

from prometheus_client import CollectorRegistry, ProcessCollector, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from soundpost_common.wire import Status
from soundpost_common.wire.messages import FAULTS

CONTENT_TYPE = "text/plain; version=0.0.4; charset=utf-8"
Values = float | None | Mapping[Any, float | None]


def family(name: str, meaning: str, values: Values, *labels: str) -> Metric:
    """The metric soundpost_NAME: a counter if it ends in _total, else a gauge.

    With labels, `values` maps each label, or tuple of labels, to a number. None means that it is not known.
    """
    kind = CounterMetricFamily if name.endswith("_total") else GaugeMetricFamily
    metric = kind(f"soundpost_{name}", meaning, labels=labels)
    for key, value in dict(values).items() if isinstance(values, Mapping) else [((), values)]:
        if value is not None:
            metric.add_metric([*map(str, key if isinstance(key, tuple) else [key])], value)
    return metric


def health_families(statuses: Mapping[str, Status]) -> Iterator[Metric]:
    """The nodes' own accounts of themselves, which have the same names on a node and at the base station."""
    nodes = statuses.items()
    levels = {(node, channel): level for node, status in nodes for channel, level in enumerate(status.levels, 1)}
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


class Exposition(Collector):
    """A /metrics page of what `families` yields, and of the process's own memory and processor time."""

    def __init__(self, families: Callable[[], Iterable[Metric]]) -> None:
        self._families = families
        self._registry = CollectorRegistry()
        self._registry.register(self)
        ProcessCollector(registry=self._registry)

    def collect(self) -> Iterable[Metric]:
        return self._families()

    def page(self) -> bytes:
        """The text that Prometheus reads."""
        return generate_latest(self._registry)
