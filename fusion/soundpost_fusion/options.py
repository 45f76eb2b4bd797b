"""Everything that steers the engine, gathered from the site file and the command line."""

from dataclasses import dataclass, replace
from typing import Any, get_args

from soundpost_common.acoustics import DEFAULT_SPEED_OF_SOUND, speed_of_sound
from soundpost_common.errors import InputError, suggestion
from soundpost_common.site import Site
from soundpost_common.site.estimation import METHODS, EstimationSettings, Method, Motion

_DEFAULT = EstimationSettings()


@dataclass(frozen=True, kw_only=True)
class Options:
    """How to estimate. The fields are the site file's keys of the same names, and:

    Attributes:
        snapshot: seconds between a node's bearings, and between a track's estimates.
        smooth: also use the future, holding each track's estimates back. For recordings only.
    """

    method: Method = _DEFAULT.method
    motion: Motion = _DEFAULT.motion
    biased: bool = _DEFAULT.biased
    dimensions: int | None = _DEFAULT.dimensions
    max_range: float = _DEFAULT.max_range
    window: float = _DEFAULT.window
    outlier_probability: float = _DEFAULT.outlier_probability
    speed_of_sound: float = DEFAULT_SPEED_OF_SOUND
    wind: tuple[float, float] = (0.0, 0.0)
    snapshot: float = 1.0
    smooth: bool = False

    def __post_init__(self) -> None:
        for name, known in (("method", METHODS), ("motion", get_args(Motion))):
            if (given := getattr(self, name)) not in known:
                raise InputError(f"There is no {name} '{given}'. {suggestion(str(given), known)}")
        if self.dimensions not in (None, 2, 3):
            raise InputError(f"Dimensions must be 2 or 3, not {self.dimensions}.")
        for name in ("max_range", "window", "speed_of_sound", "snapshot"):
            if not 0 < getattr(self, name) < float("inf"):
                raise InputError(f"The {name.replace('_', ' ')} must be a positive number, not {getattr(self, name)}.")
        if not 0 < self.outlier_probability < 0.5:
            raise InputError(f"The outlier probability must be above 0 and below 0.5, not {self.outlier_probability}.")

    @classmethod
    def of(cls, site: Site) -> "Options":
        """The options that a site file sets."""
        keys = {name: getattr(site.fusion, name) for name in EstimationSettings.model_fields}
        return cls(speed_of_sound=site.speed_of_sound, wind=site.wind, snapshot=site.bearing.snapshot, **keys)

    def override(self, *, temperature: float | None = None, **changes: Any) -> "Options":
        """These options with the changes that are not None. `temperature`, in Celsius, sets the speed of sound."""
        if temperature is not None:
            if changes.get("speed_of_sound") is not None:
                raise InputError("Give either the temperature or the speed of sound, not both.")
            if not -90 <= temperature <= 60:
                raise InputError(f"The temperature must be in Celsius, from -90 to 60, not {temperature:g}.")
            changes["speed_of_sound"] = speed_of_sound(temperature)
        return replace(self, **{name: value for name, value in changes.items() if value is not None})
