"""The [map] table."""

from soundpost_common.site.section import Section


class MapSettings(Section):
    """The live map's background. Without `tiles` it is a metre grid, and nothing is fetched from the internet."""

    tiles: str | None = None
    attribution: str = ""
