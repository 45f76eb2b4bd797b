"""One fusion process, pinned to one core, with up to a thousand nodes on encrypted loopback sockets. Linux only.

Nodes stand on a 100 m grid, and vehicles drive circles among them. Each node reports once a second, all within the
same fifth of it, with a bearing for each of the nearest sources that it hears. Latency is timed from outside: from
sending a second's last message to receiving that second's last estimate. On a virtual machine it includes
the time for which the host gave the core to others, so that is shown too.
"""

import math
import multiprocessing
import os
import resource
import tempfile
import time
import urllib.request
from collections import Counter
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path

import msgpack
import numpy as np
import psutil
import zmq
from prometheus_client.parser import text_string_to_metric_families

from benchmarks._stations import free_addresses, resident_megabytes, start, write_site
from benchmarks.tools import print_table
from soundpost.stored import stored_measurements
from soundpost_common import wire
from soundpost_common.arrays import Floats
from soundpost_common.geometry import bearing_of
from soundpost_common.records import Bearing
from soundpost_common.service.keys import Keys
from soundpost_common.site import Site

_SPACING, _RADIUS, _SPEED, _SIGMA = 100.0, 60.0, 8.0, 1.5
_SPREAD = 0.2  # of a period, over which the nodes' messages are sent
_WARM_UP = 10  # steps that are not timed, while keys are exchanged and tracks confirmed
_MAX_SOURCES = 3


@dataclass(frozen=True)
class Case:
    nodes: int
    sources: int
    hearing: float = 200.0
    speed: float = 0.0  # 0 for live nodes; else they play at this pace, to go past capacity
    flood: bool = False  # one node more, which sends as fast as it can


def _dial(context: zmq.Context, site: Site, name: str, speed: float) -> zmq.Socket:
    keys, link = Keys(site), context.socket(zmq.DEALER)
    link.curve_serverkey = keys.read(keys.folder / "fusion.key")
    link.curve_secretkey = secret = keys.read(keys.path("nodes", name, "secret"))
    link.curve_publickey = zmq.curve_public(secret)
    link.routing_id, link.immediate = wire.Caller(name, speed).routing_id(), True
    link.connect(site.fusion.listen)
    return link


def _flood(site: Site, seconds: float) -> None:
    os.nice(19)  # it shares a core with the nodes whose latency is timed
    link, end = _dial(zmq.Context(), site, "flood", 0), time.time() + seconds
    link.linger, link.sndtimeo = 0, 10_000
    while (now := time.time()) < end:
        rows = [wire.pack(Bearing(node="", time=now, east=0, north=0, bearing=k, sigma=_SIGMA)) for k in range(100)]
        frame = wire.encode(wire.Report(1, rows))
        for _ in range(100):
            link.send(frame)


class Fleet:
    """The nodes' sockets, and what they hear."""

    def __init__(self, case: Case, folder: Path, stack: ExitStack) -> None:
        self._case, self._rng, side = case, np.random.default_rng(1), math.ceil(math.sqrt(case.nodes))
        self.places = _SPACING * np.array([divmod(index, side) for index in range(case.nodes)], float)
        columns = math.ceil(math.sqrt(case.sources))
        cells = np.array([divmod(index, columns) for index in range(case.sources)]) + 0.5
        self._centres = cells / [math.ceil(case.sources / columns), columns] * self.places.max(0)
        self._phases = self._rng.uniform(0, 2 * np.pi, case.sources)
        nodes = [{"id": f"n{index}", "position": place} for index, place in enumerate(self.places.tolist())]
        nodes += [{"id": "flood", "position": [-5000, 0]}] * case.flood
        self.site = write_site(folder, nodes, max_range=1.25 * case.hearing, **free_addresses())
        Keys(self.site).make()
        self._context = zmq.Context()
        self._context.max_sockets = case.nodes + 10
        stack.callback(self._context.destroy, 0)
        self.sent = self.acknowledged = 0

    def connect(self) -> zmq.Socket:
        """Connect every node, and return a subscriber."""
        self._links = [_dial(self._context, self.site, f"n{i}", self._case.speed) for i in range(self._case.nodes)]
        self._poller = zmq.Poller()
        for link in self._links:
            self._poller.register(link, zmq.POLLIN)
        if not all(link.poll(60_000, zmq.POLLOUT) for link in self._links):
            raise RuntimeError("not every node could connect")
        subscriber = self._context.socket(zmq.SUB)
        subscriber.rcvhwm = 0
        subscriber.subscribe(b"track")
        subscriber.connect(self.site.fusion.publish)
        return subscriber

    def sources(self, when: float) -> Floats:
        """(sources, 2)."""
        angles = self._phases + when * _SPEED / _RADIUS
        return self._centres + _RADIUS * np.stack([np.cos(angles), np.sin(angles)], -1)

    def frames(self, end: float) -> list[bytes]:
        """Each node's report on the second before `end`."""
        now, before = self.sources(end - 0.5), self.sources(end - 1.5)
        distances = np.linalg.norm(now - self.places[:, None], axis=-1)
        seen = now + (before - now) * distances[..., None] / 343
        angles = np.degrees(bearing_of(seen - self.places[:, None])) + self._rng.normal(0, _SIGMA, distances.shape)
        frames = []
        for index, nearest in enumerate(np.argsort(distances, axis=1)[:, :_MAX_SOURCES]):
            heard = angles[index, nearest[distances[index, nearest] < self._case.hearing]] % 360
            rows = [
                wire.pack(Bearing(node="", time=end - 0.5, east=0, north=0, bearing=angle, sigma=_SIGMA, strength=10.0))
                for angle in heard
            ]
            frames.append(wire.encode(wire.Report(self.sent + 1, rows, end)))
            self.sent += len(rows)
        return frames

    def send(self, frames: list[bytes], until: float) -> float:
        """Send the frames evenly, and return when the last one went."""
        began = time.time()
        for index, (link, frame) in enumerate(zip(self._links, frames, strict=True)):
            if index % 10 == 0:
                time.sleep(max(began + (until - began) * index / len(frames) - time.time(), 0))
            last = time.time()
            link.send(frame)
        return last

    def answer(self, seconds: float = 0) -> None:
        """Count acknowledgements, and answer pings."""
        for link, _ in self._poller.poll(seconds * 1000):
            while link.poll(0):
                if isinstance(reply := wire.decode_reply(link.recv()), wire.Ack):
                    self.acknowledged += reply.count
                else:
                    link.send(wire.encode(wire.Status(echo=reply.token, clock=time.time(), levels=(-40.0,) * 5)))


def _scrape(site: Site) -> Counter[str]:
    direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    with direct.open(f"http://{site.fusion.http}/metrics") as page:
        samples = [s for family in text_string_to_metric_families(page.read().decode()) for s in family.samples]
    totals: Counter[str] = Counter()
    for sample in samples:
        totals[sample.labels.get("reason", sample.name)] += sample.value
    return totals


def _cpu_seconds(pid: int) -> float:
    return time.clock_gettime((~pid << 3) | 2)  # the clock that clock_getcpuclockid gives on Linux


def _measure(case: Case, steps: int, cores: list[int]) -> dict[str, object]:
    with tempfile.TemporaryDirectory() as folder, ExitStack() as stack:
        fleet, period = Fleet(case, Path(folder), stack), 1 / (case.speed or 1)
        service = stack.enter_context(start(fleet.site, "fusion", prefix=["taskset", "-c", str(cores[-1])]))
        stack.callback(service.kill)
        subscriber, first = fleet.connect(), math.ceil(time.time()) + 1
        if case.flood:
            flooder = multiprocessing.get_context("spawn").Process(target=_flood, args=(fleet.site, _WARM_UP + steps))
            flooder.start()
            stack.callback(flooder.kill)
        latencies, errors = [], []
        for step in range(-_WARM_UP, steps):
            if step == 0:
                cpu, began, sent = _cpu_seconds(service.pid), time.time(), fleet.sent
                stolen = -psutil.cpu_times(percpu=True)[cores[-1]].steal
            due, frames = first + (step + _WARM_UP) * period, fleet.frames(first + step + _WARM_UP)
            time.sleep(max(due - time.time(), 0))
            last, published, tracks = fleet.send(frames, due + _SPREAD * period), None, []
            while subscriber.poll(max(due + 0.8 * period - time.time(), 0) * 1000):
                tracks.append(msgpack.unpackb(subscriber.recv_multipart()[1]))
                published = time.time()
            fleet.answer()
            if step >= 0:
                latencies.append(1000 * ((published or due + period) - last))
                errors += [min(np.hypot(*(fleet.sources(t["time"]) - (t["east"], t["north"])).T)) for t in tracks]
        share = (_cpu_seconds(service.pid) - cpu) / (time.time() - began)
        stolen += psutil.cpu_times(percpu=True)[cores[-1]].steal
        deadline = time.time() + 120
        while fleet.acknowledged < fleet.sent and time.time() < deadline:
            fleet.answer(0.2)
        stored = sum(m.node != "flood" for m in stored_measurements(fleet.site, as_sent=True))
        median, worst = ["", ""] if case.speed else np.percentile(latencies, [50, 99]).tolist()
        return {
            "Nodes": f"{case.nodes}{' and a flood' * case.flood}",
            "Sources": case.sources,
            "Pace": f"{case.speed or 1:g}x",
            "Bearings a step": round((fleet.sent - sent) / steps),
            "% of a core": 100 * share,
            "Median ms": median,
            "99th percentile ms": worst,
            "Taken by the host, ms a step": 1000 * stolen / steps,
            "Tracks a step": len(errors) / steps,
            "Median error m": float(np.median(errors)) if errors else "",
            "MB": round(resident_megabytes(service.pid)),
            "Shed": round(_scrape(fleet.site)["shed"]),
            "Not stored": fleet.sent - stored,
        }


def run(*, quick: bool, plots: Path) -> None:
    hard = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
    resource.setrlimit(resource.RLIMIT_NOFILE, (min(hard, 8192), hard))
    cores = sorted(os.sched_getaffinity(0))
    cases = [Case(10, 1), Case(100, 2)]
    if not quick:
        cases += [
            Case(1000, 20),
            Case(1000, 20, hearing=400),
            Case(100, 2, flood=True),
            Case(1000, 20, hearing=400, speed=10),
        ]
    os.sched_setaffinity(0, cores[:-1] or cores)
    try:
        rows = [_measure(case, 5 if quick else 200 if case.speed else 100, cores) for case in cases]
    finally:
        os.sched_setaffinity(0, cores)
    print_table(list(rows[0]), [list(row.values()) for row in rows])
