"""Memory over a day of simulated time: detectors, spools, wire, store, engine and metrics, in one process. Linux only.

Three nodes report a vehicle every ten minutes, and stray bearings in between. A fourth runs all three detectors on
looped audio. One node's link is down for ten minutes of every hour, the map has a subscriber that never reads, and
the store is small enough to reach its limit. The sockets are left out, since they cannot be hurried.
"""

import logging
import math
import random
import sys
import tempfile
from contextlib import closing
from dataclasses import replace
from pathlib import Path

import numpy as np

from benchmarks._stations import resident_megabytes, write_site
from benchmarks.tools import print_table
from soundpost_common import wire
from soundpost_common.records import Bearing, Estimate, Measurement
from soundpost_common.service.exposition import page
from soundpost_common.site import Node, Site
from soundpost_fusion.options import Options
from soundpost_fusion.service.core import Core, Moment
from soundpost_fusion.service.metrics import families
from soundpost_fusion.service.tally import Tally
from soundpost_fusion.store.writer import Store
from soundpost_node.audio.block import Block
from soundpost_node.link.outbox import Outbox, Parcel
from soundpost_node.link.spool import Spool
from soundpost_node.pipeline import Pipeline

_EPOCH, _RATE, _STRIDE = 1_780_000_000.0, 1000, 4  # seconds are simulated four at a time
_PLACES = {"a": (0, 0), "b": (80, 0), "c": (30, 70), "audio": (9000, 0)}
_MAX_GROWTH = 5.0  # MB over the second half


class _Day:
    """A whole site, with function calls in place of sockets."""

    def __init__(self, site: Site, store: Store) -> None:
        self.now, self._site, self._chance = 0.0, site, random.Random(1)
        self.spools = {name: Spool(site.path.parent / f"{name}.spool", 1, 1) for name in _PLACES}
        self._boxes = {name: Outbox(spool, site.fusion.max_delay, 1) for name, spool in self.spools.items()}
        self._callers = {name: wire.Caller(name) for name in _PLACES}
        sparing = replace(site, bearing=site.bearing.model_copy(update={"snapshot": 2.0 * _STRIDE}))  # to be quick
        self._pipeline, self._audio = Pipeline(sparing, site.node("audio")), _looped_audio()
        self.core = Core(site, Options.of(site), store, Tally(), self, self._clock)

    def reply(self, routing_id: bytes, message: wire.Ack | wire.Ping) -> None:
        if isinstance(message, wire.Ack):
            self._boxes[routing_id.decode()].acknowledge(message)
        else:
            self._send(routing_id.decode(), wire.Status(echo=message.token, clock=_EPOCH + self.now))

    def publish(self, estimates: list[Estimate]) -> None:
        """Nobody listens."""

    def advance(self) -> None:
        second = round(self.now)
        self.now += _STRIDE
        for node in self._site.nodes:
            found, progress = self._heard(node, second)
            box = self._boxes[node.id]
            box.put(Parcel([wire.pack(m) for m in found], progress, urgent=True), self.now)
            if node.id != "c" or second % 3600 >= 600:
                for report in list(box.reports(self.now)):
                    self._send(node.id, report)
        self.core.estimate(self._clock())
        while self.core.driver.busy:
            self.core.estimate(self._clock())
        self.core.commit()

    def _heard(self, node: Node, second: int) -> tuple[list[Measurement], float]:
        if node.id == "audio":
            samples = self._audio[second * _RATE % len(self._audio) :][: _STRIDE * _RATE]
            return self._pipeline.push(Block(samples, _RATE, _EPOCH + second, second * _RATE)), self._pipeline.progress
        found: list[Measurement] = []
        east, north, _ = node.position
        for time in np.arange(second, second + _STRIDE) + 0.5:
            angle = math.degrees(math.atan2(-100 + 8 * (time % 600) - east, -60 - north)) + self._chance.gauss(0, 1)
            if time % 600 < 30 or self._chance.random() < 0.02:
                angle = angle % 360 if time % 600 < 30 else self._chance.uniform(0, 360)
                found.append(Bearing(node=node.id, time=_EPOCH + time, east=east, north=north, bearing=angle, sigma=1))
        return found, _EPOCH + self.now

    def _send(self, name: str, message: wire.Report | wire.Status) -> None:
        self.core.receive(name.encode(), self._callers[name], wire.encode(message), self._clock())

    def _clock(self) -> Moment:
        return Moment(self.now, _EPOCH + self.now)


def _looped_audio() -> np.ndarray:
    """Ten minutes of noise, with an engine for half a minute and one bang."""
    rng, times = np.random.default_rng(1), np.arange(600 * _RATE) / _RATE
    sound = sum(0.05 * np.sin(2 * np.pi * 47 * harmonic * times) for harmonic in range(1, 6)) * (times < 30)
    sound += rng.normal(0, 0.3, times.size) * (times > 300) * np.exp(-30 * np.abs(times - 300))
    return (sound[:, None] + rng.normal(0, 0.005, (times.size, 5))).astype(np.float32)


def run(*, quick: bool, plots: Path) -> None:
    marks = [0.1, 0.2] if quick else [1, 6, 12, 18, 24]
    nodes = [{"id": name, "position": place} for name, place in _PLACES.items()]
    nodes[-1]["detect"] = ["bearing", "doppler", "transient"]
    rows = []
    logging.disable(logging.WARNING)
    with tempfile.TemporaryDirectory() as folder, closing(Store(Path(folder) / "soundpost.db", 2, 365)) as store:
        site = write_site(Path(folder), nodes)
        day = _Day(site, store)
        tally = day.core.tally
        day.core.live.subscribe()
        for hours in marks:
            while day.now < hours * 3600:
                day.advance()
                if day.now % 600 == 0:
                    page(families(site, day.core))
            counts = (store.stored.total(), tally.estimates.total(), store.dropped["size"])
            rows.append([hours, f"{resident_megabytes():.1f}", sys.getallocatedblocks(), *counts])
        for spool in day.spools.values():
            spool.close()
    logging.disable(logging.NOTSET)
    print_table(["Hours", "Resident MB", "Python blocks", "Measurements", "Estimates", "Dropped by the store"], rows)
    if (growth := float(rows[-1][1]) - float(rows[len(rows) // 2][1])) > _MAX_GROWTH:
        raise SystemExit(f"memory grew by {growth:.1f} MB")
