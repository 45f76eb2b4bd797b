"""The [bearing] table."""

from typing import Literal

from pydantic import Field

from soundpost_common.site.section import Band, Section


class BearingSettings(Section):
    """How arrays find bearings. Without a `band`, each array uses the one that suits its size."""

    band: Band | None = None
    snapshot: float = Field(default=1.0, ge=0.05, le=60)
    max_sources: int = Field(default=1, ge=1, le=8)
    spectrum: Literal["auto", "capon", "music"] = "auto"
    elevation: bool | None = None
