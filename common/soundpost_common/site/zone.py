"""The [[zone]] tables."""

from soundpost_common.site.section import Section


class Zone(Section):
    """A named area whose comings and goings are reported. `polygon` lists its corners as (east, north)."""

    name: str
    polygon: tuple[tuple[float, float], ...]
