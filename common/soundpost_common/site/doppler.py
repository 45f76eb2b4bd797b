"""The [doppler] table."""

from pydantic import field_validator

from soundpost_common.site.section import Band, Section

LOWEST_FUNDAMENTAL = 5.0  # Hz; below it, the longest frame holds too few periods to tell harmonics apart


class DopplerSettings(Section):
    """How nodes follow an engine's pitch. `fundamental` is where to look for it, Doppler shift included, in Hz."""

    fundamental: Band = (35.0, 70.0)

    @field_validator("fundamental")
    @classmethod
    def _resolvable(cls, band: tuple[float, float]) -> tuple[float, float]:
        if band[0] < LOWEST_FUNDAMENTAL:
            raise ValueError(f"start the range at {LOWEST_FUNDAMENTAL:g} Hz or above, as in [35, 70]")
        return band
