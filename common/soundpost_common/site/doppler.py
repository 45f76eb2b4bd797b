"""The [doppler] table."""

from soundpost_common.site.section import Band, Section


class DopplerSettings(Section):
    """How nodes follow an engine's pitch."""

    fundamental: Band = (35.0, 70.0)
