"""Who may read a service's HTTP pages, and which addresses may not be used without keys."""

import hmac
import ipaddress
import logging
import os
from collections.abc import Iterable
from dataclasses import dataclass

from soundpost_common.addresses import Address
from soundpost_common.errors import InputError
from soundpost_common.service.keys import FUSION_TOKEN, NODE_TOKEN, Keys
from soundpost_common.service.sockets import dialled
from soundpost_common.site import Node, Site

log = logging.getLogger(__name__)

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


def exposures(site: Site, node: Node | None = None) -> list[str]:
    """A sentence for each address of fusion, or of this node, that is beyond loopback with nothing to guard it."""
    keys, settings = Keys(site), site.fusion
    links = [("listen", settings.listen), ("publish", settings.publish)]
    page, token = ("[fusion] http", settings.http), FUSION_TOKEN
    if node is not None:
        links = [("connect" if settings.connect else "listen", str(dialled(site)))]
        page, token = (f"node '{node.id}': http", node.http or ""), NODE_TOKEN
    unguarded = [] if keys.in_use else [(f"[fusion] {key}", text, "keys") for key, text in links]
    if page[1] and not os.path.lexists(keys.folder / token):
        unguarded.append((*page, token))
    return [
        f"{key} is {text}, beyond this computer, but {keys.folder} has no {missing}."
        for key, text, missing in unguarded
        if not Address.parse(text).loopback
    ]


def refuse_exposure(site: Site, node: Node | None = None) -> None:
    """Stop a service that would be open to others, unless the site file says that this is meant."""
    if (found := exposures(site, node)) and not site.fusion.insecure:
        remedy = "copy this node's keys from the base station" if node else f"run `soundpost keys {site.path}`"
        raise InputError(
            f"{site.path}: {' '.join(found)} To be safe, {remedy}. On a network that you trust, you may instead "
            "set insecure = true under [fusion]."
        )
    for sentence in found:
        log.warning("%s Anyone who can reach it is let in.", sentence)
