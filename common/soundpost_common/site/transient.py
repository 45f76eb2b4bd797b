"""The [transient] table."""

from pydantic import Field

from soundpost_common.site.section import Band, Section


class TransientSettings(Section):
    """How nodes find onsets: in which `band`, and by how many dB a sound must rise over what came just before."""

    band: Band = (100.0, 4000.0)
    threshold: float = Field(9.0, ge=6, le=60)
