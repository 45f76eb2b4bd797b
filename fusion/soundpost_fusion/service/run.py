"""The service's main loop: read, estimate, commit."""

import gc
import logging
import sys
import threading
import time
from contextlib import ExitStack, closing, suppress

from soundpost_common import wire
from soundpost_common.addresses import Address
from soundpost_common.errors import InputError
from soundpost_common.records import Estimate, as_dict
from soundpost_common.service.access import refuse_exposure
from soundpost_common.service.daemon import Systemd
from soundpost_common.service.exposition import page
from soundpost_common.service.keys import FUSION_TOKEN, Keys
from soundpost_common.site import Site
from soundpost_fusion.mqtt import MqttPublisher
from soundpost_fusion.options import Options
from soundpost_fusion.service.core import Core, Moment
from soundpost_fusion.service.gateway import Gateway
from soundpost_fusion.service.metrics import families
from soundpost_fusion.service.tally import Tally
from soundpost_fusion.store.schema import sole_use, store_path
from soundpost_fusion.store.writer import Store
from soundpost_fusion.web.app import build_app
from soundpost_fusion.web.server import serving

log = logging.getLogger(__name__)

_TURN = 0.05  # seconds that the loop sleeps when nothing happens
_READ = 0.01  # seconds of reading before the engine gets a turn
_MOST_FILES = 65_536  # descriptors that the process asks for
_KEYS = 2.0  # seconds between looks at the key folder


def run_fusion(site: Site, options: Options | None = None, *, stop: threading.Event | None = None) -> None:
    """Run the base station until `stop` is set."""
    if not site.nodes:
        raise InputError(f"{site.path}: there are no nodes. Add a [[node]] table for each.")
    refuse_exposure(site)
    _allow_many_sockets()
    settings, tally = site.fusion, Tally()
    with ExitStack() as stack:
        gateway = stack.enter_context(closing(Gateway(site, tally)))
        mqtt = stack.enter_context(closing(MqttPublisher(site))) if site.mqtt else None
        stack.enter_context(sole_use(store_path(site)))
        store = stack.enter_context(closing(Store(store_path(site), settings.store_megabytes, settings.store_days)))
        core = Core(site, options or Options.of(site), store, tally, _Outlets(gateway, mqtt), _now)
        try:
            stack.enter_context(serving(site, build_app(site, core.live, lambda: page(families(site, core, mqtt)))))
            _greet(site, gateway)
            _loop(core, gateway, stop or threading.Event())
        finally:
            core.stop()


class _Outlets:
    def __init__(self, gateway: Gateway, mqtt: MqttPublisher | None) -> None:
        self._gateway, self._mqtt = gateway, mqtt

    def reply(self, routing_id: bytes, message: wire.Ack | wire.Ping) -> None:
        self._gateway.reply(routing_id, message)

    def publish(self, estimates: list[Estimate]) -> None:
        for record in map(as_dict, estimates):
            self._gateway.publish(record)
            if self._mqtt is not None:
                self._mqtt.publish(record)


def _now() -> Moment:
    return Moment(time.monotonic(), time.time())


def _loop(core: Core, gateway: Gateway, stop: threading.Event) -> None:
    def take(routing_id: bytes, caller: wire.Caller, frame: bytes) -> None:
        core.receive(routing_id, caller, frame, _now())

    systemd = Systemd()
    systemd.notify("READY=1")
    gc.freeze()  # a full collection would otherwise walk through every imported module, and delay an estimate
    refreshed = read = time.monotonic()
    while not stop.is_set():
        away = time.monotonic() - read
        gateway.wait(0 if core.driver.busy else _TURN)
        # Reading gets at least as long as everything else took, so that an engine past its capacity starves no
        # storing, and no node is taken for silent while its message waits in the queue.
        deadline = time.monotonic() + max(_READ, away)
        while gateway.read(take) and time.monotonic() < deadline:
            continue
        read = time.monotonic()
        core.estimate(_now())
        if core.commit_due(now := time.monotonic()):
            core.commit()
        if now > refreshed + _KEYS:
            refreshed = now
            gateway.refresh_keys()
        systemd.alive(now)
    systemd.notify("STOPPING=1")


def _greet(site: Site, gateway: Gateway) -> None:
    http, keys = Address.parse(site.fusion.http), Keys(site)
    log.info("nodes report to %s, %s", site.fusion.listen, "with keys" if gateway.encrypted else "without keys")
    guarded = not http.loopback and keys.token(FUSION_TOKEN)
    hint = f"?token=TOKEN, with the token in {keys.folder / FUSION_TOKEN}" if guarded else ""
    log.info("the map is at http://%s/%s", http.local, hint)


def _allow_many_sockets() -> None:
    """Each node takes a file descriptor, and the usual soft limit is 1,024."""
    if sys.platform != "win32":
        import resource

        with suppress(ValueError, OSError):
            soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
            wanted = _MOST_FILES if hard == resource.RLIM_INFINITY else min(hard, _MOST_FILES)
            resource.setrlimit(resource.RLIMIT_NOFILE, (max(soft, wanted), hard))
