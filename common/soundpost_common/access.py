"""Who may read a service's HTTP pages."""

import hmac
import ipaddress
from collections.abc import Iterable
from dataclasses import dataclass

from soundpost_common.addresses import Address

REFUSAL = b"A token is needed. Send it as 'Authorization: Bearer TOKEN', or open /?token=TOKEN. See `soundpost keys`.\n"


@dataclass(frozen=True)
class Access:
    """The rule for one listener: beyond loopback every request needs the token, if there is one.

    On loopback so does a request for a foreign host name. That is either a proxy, which brings in outsiders, or a web
    page that has pointed its own name at this computer to read from it (DNS rebinding).
    """

    address: Address
    token: str | None
    insecure: bool = False

    def matches(self, offered: str) -> bool:
        """Whether this is the token, found in a time that does not tell how nearly."""
        return self.token is not None and hmac.compare_digest(offered.encode(errors="replace"), self.token.encode())

    def allows(self, host: str, authorization: str, others: Iterable[str] = ()) -> bool:
        """Whether to answer a request with these Host and Authorization headers, and other offers of the token."""
        if (self.address.loopback and _is_local(host)) or (self.token is None and self.insecure):
            return True
        scheme, _, bearer = authorization.partition(" ")
        return (scheme.lower() == "bearer" and self.matches(bearer.strip())) or any(map(self.matches, others))


def _is_local(host: str) -> bool:
    name = host[1:].partition("]")[0] if host.startswith("[") else host.partition(":")[0]
    try:
        return ipaddress.ip_address(name).is_loopback
    except ValueError:
        return name.lower() in ("localhost", "")
