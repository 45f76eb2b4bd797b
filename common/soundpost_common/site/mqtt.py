"""The [mqtt] table."""

from pathlib import Path
from typing import Annotated, Self

from pydantic import Field, model_validator

from soundpost_common.site.section import Label, Section


class MqttSettings(Section):
    """A broker to which estimates are also published.

    The password is in a file of its own, because the site file is copied to every node.

    Attributes:
        port: by default 1883, or 8883 with TLS.
        topic: what every topic begins with; by default soundpost/ and the site's name.
        ca_file: the authority that signed the broker's certificate; by default the system's. It turns TLS on.
        cert_file, key_file: this client's certificate and key, for a broker that asks for them.
    """

    host: Label
    port: Annotated[int, Field(ge=1, le=65535)] | None = None
    topic: Label | None = None
    username: Label | None = None
    password_file: Path | None = None
    tls: bool | None = None
    ca_file: Path | None = None
    cert_file: Path | None = None
    key_file: Path | None = None

    @model_validator(mode="after")
    def _agree(self) -> Self:
        if "/" in self.host or self.host.count(":") == 1:
            raise ValueError('give the host alone, as in host = "broker.local", and the port as port = 1883')
        if self.topic and (set(self.topic) & set("+#\0") or self.topic.startswith("$")):
            raise ValueError("a topic cannot hold + or #, or begin with $. Leave them out")
        if self.password_file and not self.username:
            raise ValueError("password_file needs a username")
        if self.key_file and not self.cert_file:
            raise ValueError("key_file needs cert_file")
        if self.tls is False and (self.ca_file or self.cert_file):
            raise ValueError("certificates need TLS. Remove them, or remove tls = false")
        return self

    @property
    def encrypted(self) -> bool:
        """Whether the link uses TLS."""
        return bool(self.tls or self.ca_file or self.cert_file)
