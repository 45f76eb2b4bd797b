"""The [[zone]] tables."""

from pydantic import NonNegativeFloat, field_validator

from soundpost_common.site.section import Coordinate, Label, Section

Corners = tuple[tuple[Coordinate, Coordinate], ...]


class Zone(Section):
    """A named area whose comings and goings are reported. `polygon` lists its corners as (east, north).

    `margin` is how many metres past the edge a track must be to have crossed it. By default it is the track's own
    standard error across that edge.
    """

    name: Label
    polygon: Corners
    margin: NonNegativeFloat | None = None

    @field_validator("polygon")
    @classmethod
    def _has_area(cls, corners: Corners) -> Corners:
        corners = tuple(corner for k, corner in enumerate(corners) if corner != corners[k - 1])
        offsets = [(east - corners[0][0], north - corners[0][1]) for east, north in corners[1:]]
        if not any(east * offsets[0][1] != north * offsets[0][0] for east, north in offsets):
            raise ValueError("give at least three corners that are not in one line")
        return corners
