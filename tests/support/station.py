"""The web side of a base station, with a real server and store, fed by the test instead of by nodes."""

import json
import math
import time
import urllib.request
from contextlib import ExitStack, closing, contextmanager

from soundpost_common.records import Bearing, Track
from soundpost_common.service.sockets import free_ports
from soundpost_common.site import load_site
from soundpost_fusion.live import Judged, Live, NodeStatus
from soundpost_fusion.store import store_path
from soundpost_fusion.store.writer import Checkpoint, Store
from soundpost_fusion.web.app import build_app
from soundpost_fusion.web.server import serving

T0 = 1_780_000_000  # 20:26:40 UTC
PLACES = {"gate": (-100, -50), "barn": (100, -50), "mill": (0, 100)}
LOCATED = {"cov": ((16.0, 6.0), (6.0, 9.0)), "method": "auto", "nodes": ("gate", "barn")}


def drive(seconds, track=1):
    """A car going east along north = 0 at 36 km/h, which the mill's bearings miss."""
    items = []
    for second in seconds:
        east = 10.0 * (second % 20) - 100
        items.append(Track(track=track, time=T0 + second, east=east, north=0.0, v_east=10.0, v_north=0.0, **LOCATED))
        for node, (x, y) in PLACES.items():
            angle = 270.0 if node == "mill" else math.degrees(math.atan2(east - x, -y)) % 360
            items.append(Judged(Bearing(node=node, time=T0 + second, east=x, north=y, bearing=angle), node != "mill"))
    return items


class Station:
    def __init__(self, folder, tables=""):
        self.address = f"http://127.0.0.1:{free_ports(1)[0]}/"
        nodes = "".join(f'[[node]]\nid = "{node}"\nposition = {list(place)}\n' for node, place in PLACES.items())
        (folder / "site.toml").write_text(f'[fusion]\nhttp = "{self.address[7:-1]}"\n{nodes}{tables}')
        self.site = load_site(folder)
        self.health, self.problems = {}, []
        self._running = ExitStack()

    def start(self):
        self.live = Live(self._nodes, lambda: self.problems)
        self._running.enter_context(serving(self.site, build_app(self.site, self.live, lambda: b"")))

    def stop(self):
        self.live.closed = True
        self._running.close()

    def publish(self, items):
        judged = [item for item in items if isinstance(item, Judged)]
        estimates = [item for item in items if not isinstance(item, Judged)]
        with closing(Store(store_path(self.site), 100, 100)) as store:
            for item in judged:
                store.add_measurement(item.measurement)
            store.add_verdicts(judged)
            store.add_estimates(estimates, T0)
            assert store.commit(Checkpoint(), time.time())
        self.live.time = max(estimate.time for estimate in estimates) + 0.5
        self.live.announce(items)

    def open(self, path):
        return urllib.request.build_opener(urllib.request.ProxyHandler({})).open(self.address + path, timeout=60)

    def get(self, path):
        with self.open(f"api/v1/{path}") as response:
            return json.load(response)

    def _nodes(self):
        return [
            NodeStatus(id=node.id, east=node.position[0], north=node.position[1], **self._state(node.id))
            for node in self.site.nodes
        ]

    def _state(self, node):
        return self.health.get(node, {"state": "well"})


@contextmanager
def running_station(folder, tables=""):
    station = Station(folder, tables)
    station.start()
    try:
        yield station
    finally:
        station.stop()
