"""What every table of the site file has in common."""

from typing import Annotated

from pydantic import AfterValidator, BaseModel, ConfigDict, NonNegativeFloat


class Section(BaseModel):
    """A table of the site file: frozen, finite, and with unknown keys refused."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)


def _rising(band: tuple[float, float]) -> tuple[float, float]:
    if band[0] >= band[1]:
        raise ValueError("give the low frequency first and the high one second, as in [40, 500]")
    return band


Band = Annotated[tuple[NonNegativeFloat, NonNegativeFloat], AfterValidator(_rising)]
