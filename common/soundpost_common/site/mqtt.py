"""The [mqtt] table."""

from soundpost_common.site.section import Section


class MqttSettings(Section):
    """A broker to which estimates are also published."""

    host: str
    port: int = 1883
