"""The keys of [fusion] that steer estimation, and so apply to `replay` and `locate` too."""

from typing import Literal, get_args

from pydantic import Field, PositiveFloat

from soundpost_common.site.section import Section

Method = Literal[
    "auto",
    "ls",
    "wls",
    "tls",
    "ml",
    "cauchy",
    "cauchy-plain",
    "huber",
    "tukey",
    "huber-ple",
    "ekf",
    "ukf",
    "pf",
    "ifilter",
    "bias-ifilter",
]
Motion = Literal["still", "straight", "manoeuvring"]
METHODS: tuple[Method, ...] = get_args(Method)


class EstimationSettings(Section):
    """How measurements become estimates.

    Attributes:
        dimensions: 2 or 3; by default 3 only when the measurements have elevations.
        max_range: metres from a node beyond which it cannot hear a source.
        window: seconds of bearings in each windowed fit.
        outlier_probability: the share of wild bearings, from which Huber and Tukey take their bounds.
    """

    method: Method = "auto"
    motion: Motion = "manoeuvring"
    biased: bool = False
    dimensions: Literal[2, 3] | None = None
    max_range: PositiveFloat = 5000.0
    window: PositiveFloat = 4.0
    outlier_probability: float = Field(default=0.1, gt=0, lt=0.5)
