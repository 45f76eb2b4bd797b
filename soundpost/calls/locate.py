"""From a table of detections to one event for each call."""

import logging
import math
from collections.abc import Iterator, Mapping
from dataclasses import replace
from pathlib import Path

from soundpost.calls.correlation import Clip, match, stands_out
from soundpost.calls.table import Detection, read_detections
from soundpost.offline.stream import Refusals
from soundpost_common.errors import InputError, NoEstimate
from soundpost_common.geometry import turn
from soundpost_common.records import Arrival, Event
from soundpost_common.site import Node, Site, as_site
from soundpost_fusion.engine import on_globe
from soundpost_fusion.estimators.arrivals import locate_event
from soundpost_fusion.estimators.arrivals.heard import travel_time
from soundpost_fusion.options import Options
from soundpost_node.audio.files import Recording, open_recording

log = logging.getLogger(__name__)

_NEIGHBOURS = 12  # nodes compared with the one that detected a call
_SLACK = 0.02  # seconds of clock and survey error beyond the travel time between two nodes


def locate_calls(site: Site | Path | str, detections: Path | str, options: Options | None = None) -> Iterator[Event]:
    """Locate the calls in a CSV file or a Raven selection table, from the site's recordings.

    Each row's stretch of sound is sought in the recordings of the nodes around it. A call that is listed for several
    nodes gives one event, whose `time` is when the start of its first row was emitted.
    """
    site = as_site(site)
    nodes = [node for node in site.nodes if node.audio and not node.poses]
    if not nodes:
        raise InputError(f"{site.path}: calls are located from recordings. Give the nodes an `audio` key.")
    recordings = {node.id: open_recording(site, node) for node in nodes}
    table = read_detections(Path(detections), site, recordings)
    network = _Network({node.id: _microphone(node) for node in nodes}, recordings, options or Options.of(site))
    return _events(table, network, site)


def _microphone(node: Node) -> list[float]:
    """Where the node's first channel is."""
    offset = turn(node.mics[:1] or [(0.0, 0.0, 0.0)], math.radians(node.heading))[0]
    return [float(metres) for metres in node.position + offset]


class _Network:
    """The nodes' microphones and recordings."""

    def __init__(
        self, places: Mapping[str, list[float]], recordings: Mapping[str, Recording], options: Options
    ) -> None:
        self._places, self._recordings, self.options = places, recordings, options

    def arrivals(self, detection: Detection) -> list[Arrival]:
        """When the start of a detection reached each node that holds the same sound."""
        start, end, options = detection.start, detection.end, self.options
        calls = {
            node: clip.cut(start, end)
            for node in ([detection.node] if detection.node else self._places)
            if (clip := Clip.read(self._recordings[node], start, end))
        }
        if not calls:
            raise NoEstimate("too_few_nodes", "the recording is silent or has a gap there")
        own = max(calls, key=lambda node: calls[node].prominence(detection.band))
        call, band, lags = calls[own], detection.band, self._lags(own)
        longest = max(lags.values(), default=0.0)
        around = Clip.read(self._recordings[own], start - longest, end + longest)
        if around and not stands_out(call, around, band, longest):
            raise NoEstimate("ambiguous", "the row is like the sound before or after it; let it span the whole call")
        found = {
            node: peaks
            for node, lag in lags.items()
            if (other := Clip.read(self._recordings[node], start - lag, end + lag))
            and (peaks := match(call, other, band, lag))
        }
        if len(found) <= (options.dimensions or 2):  # any choice of peaks would fit, so the solver cannot make it
            found = {node: peaks[:1] for node, peaks in found.items()}
        arrivals = [self._arrival(node, start + peak.delay, peak.sigma) for node in found for peak in found[node]]
        return [self._arrival(own, start, min((a.sigma or 0.0 for a in arrivals), default=None)), *arrivals]

    def _lags(self, own: str) -> dict[str, float]:
        """The nearest other nodes, each with the most seconds by which it can hear a sound sooner or later."""
        here, options = self._places[own], self.options
        others = {node: place for node, place in self._places.items() if node != own}
        lags = {}
        for node in sorted(others, key=lambda node: math.dist(here, others[node]))[:_NEIGHBOURS]:
            crossing = max(travel_time(here, others[node], options), travel_time(others[node], here, options))
            lags[node] = min(crossing, options.max_range / options.speed_of_sound) + _SLACK
        return lags

    def _arrival(self, node: str, time: float, sigma: float | None) -> Arrival:
        east, north, up = self._places[node]
        return Arrival(node=node, time=time, east=east, north=north, up=up, sigma=sigma)


def _events(table: list[Detection], network: _Network, site: Site) -> Iterator[Event]:
    refusals = Refusals()
    located: list[tuple[Detection, list[Arrival]]] = []
    for detection in table:
        located = [
            (call, heard) for call, heard in located if max(a.time for a in heard) + call.length > detection.start
        ]
        if any(_repeats(detection, call, heard) for call, heard in located):
            continue
        try:
            arrivals = network.arrivals(detection)
            event = locate_event(arrivals, network.options, trust_sigmas=False)
        except NoEstimate as why:
            refusals.refused("event", why)
            log.info("call '%s' gives no event: %s", detection.name, why)
            continue
        located.append((detection, [arrival for arrival in arrivals if arrival.node in event.nodes]))
        placed = on_globe(replace(event, event=detection.name, label=detection.label), site.frame)
        assert isinstance(placed, Event)
        yield placed
    refusals.tell()


def _repeats(detection: Detection, call: Detection, heard: list[Arrival]) -> bool:
    """Whether a row mostly covers a call that another node's row has located already."""
    if detection.label != call.label or detection.node == call.node:
        return False
    if max(detection.band[0], call.band[0]) >= min(detection.band[1], call.band[1]):
        return False
    starts = [arrival.time for arrival in heard if arrival.node == detection.node]
    overlaps = [min(detection.end, start + call.length) - max(detection.start, start) for start in starts]
    return max(overlaps, default=0.0) > min(detection.length, call.length) / 2
