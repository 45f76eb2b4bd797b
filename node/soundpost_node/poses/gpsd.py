"""Poses from gpsd, through its JSON protocol: TPV reports for the place, and ATT reports for a compass heading."""

import bisect
import json
import logging
import math
import socket
import threading
import time
from collections import deque
from contextlib import suppress
from datetime import datetime
from typing import Any, NamedTuple

from soundpost_common.addresses import Address
from soundpost_common.errors import InputError
from soundpost_common.site import Node, Site
from soundpost_node.poses.base import MIN_COURSE_SPEED, Pose, between

log = logging.getLogger(__name__)

DEFAULT_PORT = 2947
STALE = 2.5  # seconds that a fix or a compass reading is good for: one report at 1 Hz may go missing
SILENCE = 10.0  # seconds without a byte, after which the connection is made anew
RETRY_SECONDS = 1.0
MAX_LINE = 1 << 16  # bytes; gpsd's longest report is a few thousand
HISTORY = 2400  # fixes: two minutes at 20 Hz, which is longer than any detector holds a measurement back
_FIX_2D, _FIX_3D = 2, 3  # gpsd's `mode`


class _Fix(NamedTuple):
    time: float
    pose: Pose


class GpsdPoses:
    """Follows gpsd on a thread of its own, and reconnects for as long as it takes."""

    def __init__(self, site: Site, node: Node) -> None:
        if site.frame is None:
            raise InputError(
                f"{site.path}: node '{node.id}' uses gpsd, so the site must be on the globe. "
                "Add origin = [latitude, longitude, height] to [site]."
            )
        self._frame, self._node = site.frame, node
        self._address = _address(site, node)
        self._fixes: deque[_Fix] = deque(maxlen=HISTORY)
        self._fix_stamp: object = None
        self._up = node.position[2]
        self._course: float | None = None
        self._compass: tuple[float, float] | None = None
        self._trouble: str | None = None
        self._lock, self._closed = threading.Lock(), threading.Event()
        self._socket: socket.socket | None = None
        self._thread = threading.Thread(target=self._follow, name="gpsd", daemon=True)
        self._thread.start()

    def at(self, time: float) -> Pose | None:
        """The pose at a Unix time, or None if no fresh fix is near it. Past the last fix the motion carries on."""
        with self._lock:
            known = bisect.bisect_right(self._fixes, time, key=lambda fix: fix.time)
            if not known or time - self._fixes[known - 1].time > STALE:
                return None
            for second in (known, known - 1):  # between two fixes if possible, else beyond two
                if 0 < second < len(self._fixes):
                    before, after = self._fixes[second - 1], self._fixes[second]
                    if after.time - before.time <= STALE:
                        return between(before.pose, after.pose, (time - before.time) / (after.time - before.time))
            return self._fixes[known - 1].pose

    def close(self) -> None:
        """Disconnect."""
        self._closed.set()
        if self._socket:
            with suppress(OSError):
                self._socket.shutdown(socket.SHUT_RDWR)
        self._thread.join(RETRY_SECONDS)

    def _follow(self) -> None:
        while not self._closed.is_set():
            try:
                with socket.create_connection(self._address, SILENCE) as self._socket:
                    self._socket.sendall(b'?WATCH={"enable":true,"json":true};\n')
                    with self._socket.makefile("rb") as lines:
                        while not self._closed.is_set() and (line := lines.readline(MAX_LINE)):
                            self._take(line, time.time())
                self._report("gpsd closed the connection")
            except OSError as error:
                self._report(f"gpsd at {self._node.gpsd}: {error.strerror or error}")
            self._closed.wait(RETRY_SECONDS)

    def _report(self, trouble: str | None) -> None:
        """Log each change between having a position and having none."""
        if trouble and not self._trouble and not self._closed.is_set():
            log.warning("node '%s' does not know where it is, and keeps trying: %s", self._node.id, trouble)
        elif self._trouble and not trouble:
            log.info("node '%s' has a GPS fix", self._node.id)
        self._trouble = trouble

    def _take(self, line: bytes, now: float) -> None:
        try:
            report = json.loads(line, parse_int=float)
        except (ValueError, RecursionError):
            return
        if not isinstance(report, dict):
            return
        if report.get("class") == "ATT" and (heading := _number(report, "heading")) is not None:
            self._compass = (now, heading % 360)
        elif report.get("class") == "TPV":
            self._take_fix(report, now)

    def _take_fix(self, report: dict[str, Any], now: float) -> None:
        mode, latitude, longitude = (_number(report, key) for key in ("mode", "lat", "lon"))
        if mode is None or mode < _FIX_2D or latitude is None or longitude is None:
            return self._report("the receiver has no fix")
        east, north = self._frame.to_metres(latitude, longitude)
        if not math.isfinite(east + north):
            return self._report("the receiver gives an impossible place")
        if mode >= _FIX_3D and (height := _number(report, "altMSL")) is not None:
            self._up = height - self._frame.height
        if (_number(report, "speed") or 0.0) > MIN_COURSE_SPEED and (course := _number(report, "track")) is not None:
            self._course = course % 360
        heading = self._course
        if self._compass:  # a carrier with a compass need not face the way it goes, so the course is no substitute
            heading = self._compass[1] if abs(now - self._compass[0]) <= STALE else None
        stamp = report.get("time")
        with self._lock:
            repeated = stamp is not None and stamp == self._fix_stamp  # gpsd reports a fix again as it learns more
            when = self._fixes[-1].time if repeated else _fix_time(stamp, now)
            while self._fixes and self._fixes[-1].time >= when:  # the same fix, or the clock was set back
                self._fixes.pop()
            self._fixes.append(_Fix(when, Pose(east, north, self._up, heading)))
        self._fix_stamp = stamp
        return self._report(None)


def _fix_time(stamp: object, now: float) -> float:
    """The receiver's own time of a fix, which is free of the serial line's delay.

    If the system clock disagrees with it, the time of arrival is used, since that same clock stamps the audio.
    """
    with suppress(ValueError, OverflowError):
        stated = datetime.fromisoformat(str(stamp)).timestamp()
        if abs(now - stated) <= STALE:
            return stated
    return now


def _number(report: dict[str, Any], key: str) -> float | None:
    value = report.get(key)
    return value if isinstance(value, float) and math.isfinite(value) else None


def _address(site: Site, node: Node) -> tuple[str, int]:
    for text in (f"{node.gpsd}", f"{node.gpsd}:{DEFAULT_PORT}"):
        with suppress(ValueError):
            address = Address.parse(text)
            return address.host.encode("idna").decode(), address.port
    raise InputError(
        f"{site.path}: node '{node.id}': gpsd = '{node.gpsd}' is no address. Write it as \"127.0.0.1:{DEFAULT_PORT}\"."
    )
