"""What all measurements, and all estimates, have in common. Units are metres, seconds, hertz and degrees."""

import math
from dataclasses import dataclass, fields
from typing import Any, ClassVar, TypedDict

import numpy as np

from soundpost_common.arrays import Floats

Matrix = tuple[tuple[float, ...], ...]


@dataclass(frozen=True, slots=True, kw_only=True)
class Measurement:
    """Something that one node heard, and where the node then was.

    `time` is NaN only for a bearing from a table without times. `sigma` is in the measurement's own unit; without
    it the scale is estimated. Measurements that share an `event` are a problem of their own about one source.
    """

    kind: ClassVar[str]
    node: str
    time: float = math.nan
    east: float
    north: float
    up: float = 0.0
    sigma: float | None = None
    event: str | None = None


@dataclass(frozen=True, slots=True, kw_only=True)
class Estimate:
    """Something that fusion worked out. `time` is when the source was there, not when it was heard."""

    kind: ClassVar[str]
    time: float | None = None
    event: str | None = None


@dataclass(frozen=True, slots=True, kw_only=True)
class Located(Estimate):
    """An estimate with a position, its covariance, and the nodes that were used and rejected.

    `mirror` is a second position that explains the measurements as well, where they cannot tell the two apart.
    """

    east: float
    north: float
    up: float | None = None
    latitude: float | None = None
    longitude: float | None = None
    cov: Matrix
    method: str
    nodes: tuple[str, ...]
    rejected: tuple[str, ...] = ()
    mirror: tuple[float, ...] | None = None

    @property
    def position(self) -> Floats:
        """(east, north), or (east, north, up) for a 3-D estimate."""
        return np.array([self.east, self.north] if self.up is None else [self.east, self.north, self.up])


class Placement(TypedDict):
    """The fields of a `Located` that come from a solver's arrays."""

    east: float
    north: float
    up: float | None
    cov: Matrix


def placed(position: Floats, cov: Floats) -> Placement:
    """A 2-D or 3-D position and the covariance of a state that begins with it, as arguments for a `Located`."""
    size = len(position)
    block = cov[:size, :size]
    return {
        "east": float(position[0]),
        "north": float(position[1]),
        "up": float(position[2]) if size == 3 else None,
        "cov": tuple(map(tuple, ((block + block.T) / 2).tolist())),
    }


def as_dict(record: Measurement | Estimate) -> dict[str, Any]:
    """A record as it is printed, stored and published: plain values, with what is unknown left out."""
    plain: dict[str, Any] = {"kind": record.kind}
    for field in fields(record):
        value = getattr(record, field.name)
        if value is None or (isinstance(value, float) and not math.isfinite(value)):
            continue
        if not isinstance(value, tuple) or value or isinstance(record, Estimate):
            plain[field.name] = _nested(value, list)
    return plain


def from_dict(cls: type[Any], plain: dict[str, Any]) -> Any:
    """The inverse of `as_dict`, for trusted data. Keys that the class does not know are passed over."""
    return cls(**{field.name: _nested(plain[field.name], tuple) for field in fields(cls) if field.name in plain})


def _nested(value: Any, container: type[Any]) -> Any:
    return container(_nested(item, container) for item in value) if isinstance(value, list | tuple) else value
