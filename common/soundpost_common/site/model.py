"""A whole deployment, as read from its site file."""

from dataclasses import dataclass, field
from datetime import tzinfo
from pathlib import Path

from soundpost_common.acoustics import DEFAULT_SPEED_OF_SOUND
from soundpost_common.errors import InputError, suggestion
from soundpost_common.geodesy import Frame
from soundpost_common.site.bearing import BearingSettings
from soundpost_common.site.doppler import DopplerSettings
from soundpost_common.site.fusion import FusionSettings
from soundpost_common.site.map import MapSettings
from soundpost_common.site.mqtt import MqttSettings
from soundpost_common.site.node import Node
from soundpost_common.site.transient import TransientSettings
from soundpost_common.site.zone import Zone


@dataclass(frozen=True, kw_only=True)
class Site:
    """Nodes and settings. `frame` ties the site's metres to the globe; `wind` is the air's (east, north) velocity."""

    path: Path = Path("site.toml")
    name: str = "site"
    frame: Frame | None = None
    speed_of_sound: float = DEFAULT_SPEED_OF_SOUND
    wind: tuple[float, float] = (0.0, 0.0)
    timezone: tzinfo | None = None
    nodes: tuple[Node, ...] = ()
    zones: tuple[Zone, ...] = ()
    fusion: FusionSettings = field(default_factory=FusionSettings.model_construct)
    bearing: BearingSettings = field(default_factory=BearingSettings.model_construct)
    doppler: DopplerSettings = field(default_factory=DopplerSettings.model_construct)
    transient: TransientSettings = field(default_factory=TransientSettings.model_construct)
    map: MapSettings = field(default_factory=MapSettings.model_construct)
    mqtt: MqttSettings | None = None

    def node(self, name: str) -> Node:
        """The node with this id."""
        for node in self.nodes:
            if node.id == name:
                return node
        raise InputError(f"{self.path}: there is no node '{name}'. {suggestion(name, (n.id for n in self.nodes))}")
