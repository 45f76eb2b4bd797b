"""The [map] table."""

import re

from pydantic import Field, field_validator

from soundpost_common.site.section import Section


class MapSettings(Section):
    """The live map's background. Without `tiles` it is a metre grid, and nothing is fetched from the internet.

    Attributes:
        tiles: the address of web Mercator tiles, with {z}, {x} and {y} in it.
        attribution: the credit that their maker asks for, as plain text.
        max_zoom: the deepest level that the tile server has. Beyond it tiles are enlarged.
    """

    tiles: str | None = None
    attribution: str = ""
    max_zoom: int = Field(19, ge=0, le=24)

    @field_validator("tiles")
    @classmethod
    def _is_template(cls, address: str | None) -> str | None:
        if address is not None:
            blanks = {blank.removeprefix("-") for blank in re.findall(r"\{(.*?)\}", address)}
            if not address.startswith(("http://", "https://")) or blanks - {"s", "r"} != {"z", "x", "y"}:
                raise ValueError("give an address of the form https://HOST/{z}/{x}/{y}.png")
        return address
