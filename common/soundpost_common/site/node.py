"""The [[node]] tables."""

from pathlib import Path
from typing import Literal

from pydantic import NonNegativeFloat, PositiveInt

from soundpost_common.site.section import Section

DetectorName = Literal["bearing", "doppler", "transient"]


class Node(Section):
    """One node, with its defaults filled in, its place in site metres, and its paths absolute.

    Attributes:
        position: east, north and up.
        heading: degrees from true north of the array's +y axis.
        mics: x right, y forward and z up of each microphone, in channel order; empty for a single microphone.
        channels: the input's channels that the detectors get, counted from 1.
        start: Unix time of the first sample of `audio`, where the site file gives it.
        rate: samples a second to capture; by default the device's own.
        http: the address of this node's /metrics and /healthz, which are off without it.
        poses: a CSV or GPX log of where a moving node was.
        gpsd: the address of the gpsd that tells a live moving node where it is.
    """

    id: str
    position: tuple[float, float, float]
    heading: float = 0.0
    mics: tuple[tuple[float, float, float], ...] = ()
    mic_error: NonNegativeFloat = 0.0
    channels: tuple[PositiveInt, ...] = (1,)
    detect: tuple[DetectorName, ...] = ("transient",)
    device: str | None = None
    rate: PositiveInt | None = None
    audio: Path | None = None
    start: float | None = None
    http: str | None = None
    poses: Path | None = None
    gpsd: str | None = None
