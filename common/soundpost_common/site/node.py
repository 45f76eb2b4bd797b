"""The [[node]] tables."""

from pathlib import Path
from typing import Literal

from pydantic import Field, NonNegativeFloat, PositiveInt

from soundpost_common.site.fusion import AddressText
from soundpost_common.site.section import Label, Point, Section, ZoneName

DetectorName = Literal["bearing", "doppler", "transient"]


class Node(Section):
    """One node, with its defaults filled in, its place in site metres, and its paths absolute.

    Attributes:
        position: east, north and up.
        heading: degrees from true north of the array's +y axis.
        mics: x right, y forward and z up of each microphone, in channel order; empty for a single microphone.
        channels: the input's channels that the detectors get, counted from 1.
        audio: a file, a folder or a glob; or several, whose channels are laid side by side.
        timezone: the zone of times in its files that name none; by default the site's.
        start: Unix time of the first sample of `audio`, where the site file gives it.
        rate: samples a second to capture; by default the device's own.
        http: the address of this node's /metrics and /healthz, which are off without it.
        poses: a CSV or GPX log of where a moving node was.
        gpsd: the address of the gpsd that tells a live moving node where it is.
    """

    id: Label
    position: Point
    heading: float = Field(default=0.0, ge=-360, le=360)
    mics: tuple[Point, ...] = ()
    mic_error: NonNegativeFloat = 0.0
    channels: tuple[PositiveInt, ...] = (1,)
    detect: tuple[DetectorName, ...] = ("transient",)
    device: Label | None = None
    rate: PositiveInt | None = None
    audio: Path | tuple[Path, ...] | None = None
    start: float | None = None
    timezone: ZoneName | None = None
    http: AddressText | None = None
    poses: Path | None = None
    gpsd: str | None = None

    @property
    def moves(self) -> bool:
        """Whether its place comes from `poses` or `gpsd`."""
        return bool(self.poses or self.gpsd)
