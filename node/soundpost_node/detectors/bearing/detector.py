"""The stream of samples, cut into snapshots and turned into `Bearing` records."""

import math
from collections.abc import Collection, Sequence
from functools import lru_cache

import numpy as np

from soundpost_common.arrays import Floats
from soundpost_common.errors import InputError
from soundpost_common.geometry import compass_degrees, turn
from soundpost_common.records import Bearing
from soundpost_common.site import Node, Site
from soundpost_node.audio.block import Block
from soundpost_node.detectors.bearing.array import Layout, usable_band
from soundpost_node.detectors.bearing.bands import Bands, BandSplitter
from soundpost_node.detectors.bearing.finder import Direction, Finder
from soundpost_node.detectors.channels import Fault, level_faults
from soundpost_node.detectors.stream import Decimator, SampleBuffer

_OFF_CENTRE = 0.5  # metres: an array centred farther than this from its node reports from its own centre
_ENOUGH = 0.6  # share of a snapshot that must be there, at the ends of a recording


class BearingDetector:
    """Snapshots begin at whole multiples of their length in Unix time, so those of all nodes coincide.

    `left_out` holds the columns that the latest snapshot found faulty, by their level or coherence in the band.
    """

    def __init__(self, site: Site, node: Node, rate: float) -> None:
        self._site, self._node, self._snapshot = site, node, site.bearing.snapshot
        layout = Layout.of(node.mics) if len(node.mics) > 1 else None
        if layout is None or np.ptp(layout.mics[:, :2], axis=0).max() == 0:
            raise InputError(f"{site.path}: node '{node.id}' needs mics at two or more places to find bearings.")
        centre = layout.mics.mean(0) * [1, 1, 0]
        centre *= np.linalg.norm(centre) > _OFF_CENTRE
        self._mics = layout.mics - centre
        self._place = (node.position + turn(centre, math.radians(node.heading))).tolist()
        low, high = site.bearing.band or usable_band(node.mics, site.speed_of_sound)
        high = min(high, 0.48 * rate)
        if (high - low) * self._snapshot < 2:
            raise InputError(
                f"{site.path}: node '{node.id}' is sampled at {rate:g} Hz, which leaves too little of the bearing band "
                f"above {low:g} Hz. Set a lower or wider [bearing] band, or a longer snapshot."
            )
        self._decimator, self._buffer = Decimator(rate, high), SampleBuffer()
        self._frames = round(self._snapshot * self._decimator.rate)
        transit = layout.aperture / site.speed_of_sound
        self._splitter = BandSplitter(self._decimator.rate, self._frames, (low, high), len(node.mics), transit)
        self._finder = lru_cache(maxsize=3)(self._make_finder)
        self._next: int | None = None
        self._faulty: Collection[int] = ()
        self.left_out: dict[int, Fault] = {}

    @property
    def progress(self) -> float:
        """The start of the snapshot under way."""
        return -math.inf if self._next is None else self._next * self._snapshot

    def push(self, block: Block, faulty: Collection[int] = ()) -> Sequence[Bearing]:
        """The bearings of the snapshots that this block completes."""
        self._buffer.append(self._decimator.push(block))
        self._faulty = faulty
        if self._next is None:
            self._next = math.floor(block.start / self._snapshot + 1e-5)
        self._next = max(self._next, math.floor(self._buffer.time_of(self._buffer.first) / self._snapshot) - 1)
        bearings = []
        while self._first_frame() + self._frames <= self._buffer.end:
            bearings += self._take()
        return bearings

    def flush(self) -> Sequence[Bearing]:
        """The bearings of the last snapshot, if most of it is there."""
        return [] if self._next is None else self._take()

    def _first_frame(self) -> int:
        return math.floor(self._buffer.index_of(self.progress) + 0.37)  # no tie to break for any usual start time

    def _take(self) -> list[Bearing]:
        assert self._next is not None
        first = self._first_frame()
        samples = self._buffer.read(first, first + self._frames)
        middle = max(first, self._buffer.first) - first + len(samples) / 2
        time = (self._next + middle / self._frames) * self._snapshot
        self._next += 1
        self._buffer.discard_before(self._first_frame())
        if len(samples) < _ENOUGH * self._frames:
            return []
        return [self._record(time, direction) for direction in self._directions(samples)]

    def _directions(self, samples: Floats) -> list[Direction]:
        """The sources in one snapshot (frames, microphones) at the decimated rate."""
        bands = self._splitter.split(samples[:, : len(self._node.mics)])
        self.left_out = _incoherent(bands) | level_faults(np.exp(np.log(bands.power).sum(0) / len(bands.power)))
        kept = tuple(k for k in range(len(self._node.mics)) if k not in self.left_out and k not in self._faulty)
        finder = self._finder(kept)
        if finder is None:
            return []
        return finder.find(bands if len(kept) == len(self._node.mics) else bands.of_channels(np.array(kept)))

    def _make_finder(self, kept: tuple[int, ...]) -> Finder | None:
        mics = self._mics[list(kept)]
        if len(kept) < 2 or np.ptp(mics[:, :2], axis=0).max() == 0:
            return None
        site = self._site
        return Finder(Layout.of(mics), self._splitter, site.bearing, self._node.mic_error, site.speed_of_sound)

    def _record(self, time: float, found: Direction) -> Bearing:
        node, heading = self._node, math.radians(self._node.heading)
        elevation = [math.degrees(angle) for angle in found.elevation] if found.elevation else [None, None]
        return Bearing(
            node=node.id,
            time=time,
            east=self._place[0],
            north=self._place[1],
            up=self._place[2],
            bearing=compass_degrees(found.bearing + heading),
            sigma=math.degrees(found.sigma),
            strength=found.strength,
            mirror=None if found.mirror is None else compass_degrees(found.mirror + heading),
            elevation=elevation[0],
            elevation_sigma=elevation[1],
            alternatives=tuple((compass_degrees(angle + heading), odds) for angle, odds in found.alternatives),
            fainter=compass_degrees(found.fainter[0] + heading) if found.fainter else None,
            fainter_sigma=math.degrees(found.fainter[1]) if found.fainter else None,
            systematic=math.degrees(found.systematic) if node.mic_error else None,
            tone=float(found.tone[0]) if found.tone else None,
            tone_sigma=float(found.tone[1]) if found.tone else None,
        )


def _incoherent(bands: Bands) -> dict[int, Fault]:
    """Microphones at a normal level that do not hear what the others plainly share."""
    clear = bands.shared[bands.common > 0.2 + 1 / bands.looks]
    if len(clear) < 3 or clear.shape[1] < 3:
        return {}
    each = clear.sum(0).tolist()
    return {column: "noisy" for column, shared in enumerate(each) if shared < 0.1 * max(each)}
