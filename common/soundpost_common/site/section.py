"""What every table of the site file has in common."""

from typing import Annotated, Any

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field, NonNegativeFloat

from soundpost_common.times import parse_zone


class Section(BaseModel):
    """A table of the site file: frozen, finite, and with unknown keys refused."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)


def _rising(band: tuple[float, float]) -> tuple[float, float]:
    if band[0] >= band[1]:
        raise ValueError("give the low frequency first and the high one second, as in [40, 500]")
    return band


def _with_height(point: Any) -> Any:
    if not isinstance(point, list | tuple) and not hasattr(point, "shape"):
        raise ValueError("give two or three numbers in square brackets, as in [10, 25.5]")
    if len(point) not in (2, 3):
        raise ValueError(f"give two or three numbers, not {len(point)}, with decimal points: [10, 25.5]")
    return (*point, 0.0)[:3]


def _as_text(value: Any) -> Any:
    return str(value) if type(value) is int else value.strip() if isinstance(value, str) else value


def _known_zone(name: str) -> str:
    parse_zone(name)
    return name


Coordinate = Annotated[float, Field(gt=-1e8, lt=1e8)]
Point = Annotated[tuple[Coordinate, Coordinate, Coordinate], BeforeValidator(_with_height)]
Label = Annotated[str, Field(min_length=1), BeforeValidator(_as_text)]
ZoneName = Annotated[str, AfterValidator(_known_zone)]
Band = Annotated[tuple[NonNegativeFloat, NonNegativeFloat], AfterValidator(_rising)]
