"""Where the services listen, and whether other machines can reach them there."""

import ipaddress
import re
from dataclasses import dataclass

_LABEL = r"[0-9A-Za-z][\w-]{0,62}"
_NAME = rf"\*|{_LABEL}(?:\.{_LABEL})*\.?"
_FORM = re.compile(rf"(?:\[(?P<six>[0-9A-Fa-f:.]+)\]|(?P<name>{_NAME})):(?P<port>\d{{1,5}})", re.ASCII)
_WILDCARDS = {"*": "127.0.0.1", "0.0.0.0": "127.0.0.1", "::": "::1"}


@dataclass(frozen=True)
class Address:
    """A TCP host and port."""

    host: str
    port: int

    @classmethod
    def parse(cls, text: str) -> "Address":
        """From HOST:PORT, with or without tcp:// or http:// before it. Raises ValueError otherwise."""
        found = _FORM.fullmatch(re.sub(r"^(tcp|http)://", "", text.strip()).rstrip("/"))
        if not found or not 0 < int(found["port"]) < 2**16:
            raise ValueError(f"'{text}' is not an address; give a host and a port, as in 127.0.0.1:7400")
        host = found["six"] or found["name"]
        return cls({"*": "0.0.0.0", "localhost": "127.0.0.1"}.get(host.lower(), host), int(found["port"]))

    @property
    def loopback(self) -> bool:
        """Whether only this machine can reach it. A name is taken to be reachable from outside."""
        try:
            return ipaddress.ip_address(self.host).is_loopback
        except ValueError:
            return False

    @property
    def local(self) -> "Address":
        """How this machine reaches a service that listens here."""
        return Address(_WILDCARDS.get(self.host, self.host), self.port)

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"
