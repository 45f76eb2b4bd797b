"""The base station's /metrics. docs/monitoring.md lists them."""

import math
import time
from collections.abc import Iterator

from soundpost_common.service.exposition import family, health_families, histogram
from soundpost_common.site import Site
from soundpost_fusion.mqtt import MqttPublisher
from soundpost_fusion.service.core import Core
from soundpost_fusion.service.tally import LATENCY_BOUNDS

_KINDS = {"bearing": "bearing", "doppler": "doppler", "transient": "arrival"}


def families(site: Site, core: Core, mqtt: MqttPublisher | None = None) -> Iterator[str]:
    """Every metric, as it is now."""
    yield from _nodes(core)
    yield from _measurements(site, core)
    yield from _engine(site, core)
    store = core.store
    yield family("store_bytes", "The size of the store.", store.bytes)
    yield family("store_limit_bytes", "The size at which the store drops its oldest.", store.limit)
    yield family("store_failing", "1 while the store cannot be written.", store.problem is not None)
    yield family("store_dropped_total", "Records lost to a limit or a full disk.", store.dropped, "reason")
    yield family("mqtt_up", "1 while the broker is connected.", mqtt.connected if mqtt else None)
    yield family("mqtt_dropped_total", "Estimates that the broker did not get.", mqtt.dropped if mqtt else None)


def _nodes(core: Core) -> Iterator[str]:
    roster, now = core.roster, time.monotonic()
    members = roster.members.items()
    clocks = [(node, best) for node, member in members if (best := member.clock.best)]
    residuals = {node: math.sqrt(mean) for node, mean in dict(core.tally.squared_residuals).items()}
    for name, meaning, values in (
        ("up", "1 while a node is heard.", {node: roster.up(member, now) for node, member in members}),
        ("last_seen_timestamp_seconds", "Its last message, or 0.", {n: m.last_seen or 0 for n, m in members}),
        ("progress_timestamp_seconds", "The time up to which it has reported.", {n: m.progress for n, m in members}),
        ("clock_offset_seconds", "How far its clock is ahead of fusion's.", {n: best.offset for n, best in clocks}),
        ("round_trip_seconds", "The quickest of its last pings.", {n: best.round_trip for n, best in clocks}),
        ("clock_error_seconds", "How far its clock is certainly off.", {n: roster.clock_error(m) for n, m in members}),
        ("heading_bias_degrees", "Its bearings' offset, measured minus true.", core.tally.biases),
        ("residual_degrees", "The running RMS of its bearings' residuals.", residuals),
    ):
        yield family(f"node_{name}", meaning, values, "node")
    yield from health_families([(member.node, status) for _, member in members if (status := member.status)])


def _measurements(site: Site, core: Core) -> Iterator[str]:
    tally = core.tally
    stored = {(node.id, _KINDS[name]): 0 for node in site.nodes for name in node.detect} | dict(core.store.stored)
    rejected = dict.fromkeys(core.roster.members, 0) | dict(tally.rejected)
    yield family("measurements_total", "Measurements stored.", stored, "node", "kind")
    yield family("measurements_duplicate_total", "Measurements that were stored already.", core.store.duplicates)
    yield family("measurements_unused_total", "Measurements kept from the engine.", tally.unused, "node", "reason")
    yield family("measurements_rejected_total", "Measurements that fitted no source.", rejected, "node")
    yield family("messages_dropped_total", "Messages that were not taken.", tally.dropped, "reason")
    yield family("connections_refused_total", "Connections with an unknown key.", tally.connections_refused)


def _engine(site: Site, core: Core) -> Iterator[str]:
    tally, zones = core.tally, {zone.name: 0 for zone in site.zones}
    yield family("estimates_total", "Estimates published.", tally.estimates, "kind")
    yield family("refusals_total", "Times that measurements gave no estimate.", tally.refusals, "kind", "reason")
    yield family("engine_time_timestamp_seconds", "The time that the engine has reached.", core.live.time)
    yield family("engine_restarts_total", "Times that the engine started afresh.", tally.restarts, "reason")
    yield family("tracks", "Live tracks.", len(core.driver.tracks))
    yield family("zone_entries_total", "Tracks that have entered a zone.", zones | dict(tally.entries), "zone")
    yield family("zone_occupancy", "Tracks in a zone.", zones | dict(tally.occupancy), "zone")
    meaning = "From the last message that estimates needed to their publication."
    yield histogram("latency_seconds", meaning, LATENCY_BOUNDS, list(tally.latencies), tally.latency_sum)
