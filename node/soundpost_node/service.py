"""A running node: audio to detectors on one thread, and spool to uplink on the other."""

import logging
import math
import threading
import time
from collections.abc import Iterator
from contextlib import ExitStack, closing
from pathlib import Path

from soundpost_common.errors import InputError
from soundpost_common.service.access import refuse_exposure
from soundpost_common.service.daemon import Systemd
from soundpost_common.service.keys import file_name
from soundpost_common.service.sockets import dialled
from soundpost_common.site import Node, Site
from soundpost_common.wire import Caller, Status
from soundpost_common.wire.messages import SPEEDS
from soundpost_node.feeds import DeviceFeed, Feed, PlayedFeed
from soundpost_node.link.handover import Handover
from soundpost_node.link.outbox import Outbox
from soundpost_node.link.spool import Spool
from soundpost_node.link.uplink import Uplink

log = logging.getLogger(__name__)

_TURN = 0.25  # seconds that the loop sleeps when nothing happens
_SAVE = 2.0  # seconds between writing acknowledgements to the spool; one that is lost costs only a resend
_HEAD_START = 1.0  # seconds that a recording waits for the link, so that fusion hears it from its beginning
_HUNG = 30.0  # seconds without a parcel, after which the watchdog is left to restart the node
_LAST_WORDS = 5.0  # seconds that a stopping node waits for its listener
_DOPPLER_TICK = 3.0  # seconds; six readings, which is a batch of under 16 bytes each


def run_node(
    site: Site,
    name: str,
    *,
    speed: float | None = None,
    record: Path | None = None,
    stop: threading.Event | None = None,
) -> None:
    """Run one node until `stop` is set, or until fusion has acknowledged the whole of its recording.

    Args:
        speed: how many times faster than real time to play the node's `audio`. A node with a `device` captures.
        record: a folder in which to keep the audio.
    """
    node, settings = site.node(name), site.fusion
    _check(site, node, speed)
    with ExitStack() as stack:
        path = site.path.parent / settings.spool / f"{file_name(name)}.spool"
        spool = stack.enter_context(closing(Spool(path, settings.spool_megabytes, settings.spool_days)))
        feed: Feed
        if node.device is None:
            from soundpost_node.audio.files import open_recording  # a live node need not load the decoders

            speed = speed or 1.0
            feed = PlayedFeed(site, node, record, open_recording(site, node), speed, spool.bookmark)
        else:
            feed = DeviceFeed(site, node, record)
        stack.callback(feed.close)
        service = stack.enter_context(closing(_Service(site, Caller(name, speed or 0.0), spool, feed)))
        if node.http is not None:
            from soundpost_node.health import serving

            stack.enter_context(serving(site, node, service.families, service.problems))
        doing = f"plays its recording at {speed:g} times real time" if speed else f"listens to '{node.device}'"
        log.info("node %s %s, and reports to %s", name, doing, dialled(site))
        service.run(stop or threading.Event())


def _check(site: Site, node: Node, speed: float | None) -> None:
    where = f"{site.path}: node '{node.id}'"
    if node.device is None and node.audio is None:
        raise InputError(f"{where} has nothing to listen to. Give it a `device` (see `soundpost devices`) or `audio`.")
    if speed is not None and node.device is not None:
        raise InputError(f"{where} captures from a device, so --speed does not apply. Remove one or the other.")
    if speed is not None and not SPEEDS[0] <= speed <= SPEEDS[1]:
        raise InputError(
            f"--speed must be from {SPEEDS[0]:g} to {SPEEDS[1]:.0f}, not {speed:g}. "
            "To work through recordings as fast as possible, use `soundpost replay`."
        )
    refuse_exposure(site, node)


def tick_of(site: Site) -> float:
    """Seconds of audio between a node's reports of progress. Passes are located afterwards, and so can wait."""
    if all(node.detect == ("doppler",) for node in site.nodes):
        return _DOPPLER_TICK
    return site.bearing.snapshot / math.ceil(site.bearing.snapshot)


class _Service:
    def __init__(self, site: Site, caller: Caller, spool: Spool, feed: Feed) -> None:
        self._caller, self._spool, self._feed = caller, spool, feed
        self._node = site.node(caller.node)
        self._turn = min(_TURN, site.fusion.max_delay / 4)  # heartbeats must not be late
        self._outbox = Outbox(spool, site.fusion.max_delay, tick_of(site))
        self._uplink = Uplink(site, caller, self._outbox, self._status)
        self._handover = Handover(tick_of(site))
        self._halt = threading.Event()
        self._listener = threading.Thread(target=self._listen, name="audio", daemon=True)
        self._failure: Exception | None = None
        self._ended = False
        self._last_parcel = self._saved = time.monotonic()
        self._progress: float | None = None

    def run(self, stop: threading.Event) -> None:
        """Work until `stop` is set or all is acknowledged. Whatever ends the listener with an error is raised here."""
        systemd = Systemd()
        systemd.notify("READY=1")
        listen_by = time.monotonic() + (_HEAD_START if self._caller.speed else 0.0)
        try:
            while not (stop.is_set() or self._finished() or self._failure):
                if self._listener.ident is None and (self._uplink.linked or time.monotonic() >= listen_by):
                    self._listener.start()
                self._uplink.wait(self._turn, self._handover.bell)
                self._take_parcels()
                self._uplink.work(now := time.monotonic())
                if now > self._saved + _SAVE:
                    self._saved = now
                    self._spool.save(now)
                if self._ended or now - self._last_parcel < _HUNG:
                    systemd.alive(now)
            if self._finished():
                self._spool.bookmark = None  # so that the next run plays from the beginning
                log.info("the recording has ended, and fusion has all of it")
        finally:
            systemd.notify("STOPPING=1")
            self._wind_down()
        if self._failure:
            raise self._failure

    def close(self) -> None:
        """End the connection."""
        self._uplink.close()
        self._handover.close()

    def _listen(self) -> None:
        try:
            for parcel in self._feed.parcels(self._halt):
                self._handover.put(parcel)
        except Exception as error:
            self._failure = error

    def _take_parcels(self) -> None:
        if parcel := self._handover.take():
            self._last_parcel, self._progress = time.monotonic(), parcel.progress
            self._ended |= parcel.last
            self._outbox.put(parcel, self._last_parcel)
            if parcel.rows:  # the acknowledgements were written with them
                self._saved = self._last_parcel

    def _wind_down(self) -> None:
        """Stop listening, and spool what the detectors still held."""
        self._halt.set()
        deadline = time.monotonic() + _LAST_WORDS
        while self._listener.is_alive() and time.monotonic() < deadline:
            self._take_parcels()
            self._listener.join(0.02)
        self._take_parcels()
        self._spool.save(time.monotonic(), retry=True)
        if unsaved := self._spool.unsaved:
            log.error("%d measurements could be neither sent nor spooled", unsaved)

    def _finished(self) -> bool:
        return self._ended and not self._spool.count and (self._outbox.last_acknowledged or not self._uplink.linked)

    def _status(self) -> Status:
        spool, feed = self._spool, self._feed
        return Status(
            levels=tuple(feed.pipeline.levels),
            faults=dict(feed.pipeline.faults),
            spooled=spool.count,
            spool_bytes=spool.bytes,
            spool_limit=spool.limit,
            dropped=spool.dropped | {"invalid": feed.invalid},
            gaps=dict(feed.gaps),
            problems=(*feed.problems(), *filter(None, [spool.problem])),
        )

    def problems(self) -> list[str]:
        """Why this node is not doing its job."""
        return [*self._status().problems, *([] if self._uplink.answered else ["There is no link to fusion."])]

    def families(self) -> Iterator[str]:
        """The node's metrics."""
        from soundpost_common.service.exposition import family, health_families

        node = self._caller.node
        yield from health_families([(self._node, self._status())])
        made = {(node, kind): count for kind, count in dict(self._feed.made).items()}
        yield family("measurements_total", "Measurements that the detectors made.", made, "node", "kind")
        for name, meaning, value in (
            ("link_up", "1 while fusion answers.", self._uplink.answered),
            ("link_last_seen_timestamp_seconds", "When fusion last answered.", self._uplink.last_seen),
            ("link_sent_bytes_total", "Bytes of the messages sent.", self._uplink.sent_bytes),
            ("node_progress_timestamp_seconds", "The time up to which the audio is analysed.", self._progress),
            *self._feed.figures(),
        ):
            yield family(name, meaning, {node: value}, "node")
