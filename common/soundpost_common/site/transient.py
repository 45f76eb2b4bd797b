"""The [transient] table."""

from soundpost_common.site.section import Band, Section


class TransientSettings(Section):
    """How nodes find onsets."""

    band: Band | None = None
