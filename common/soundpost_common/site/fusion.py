"""The [fusion] table."""

from pathlib import Path
from typing import Annotated

from pydantic import AfterValidator, Field, PositiveFloat

from soundpost_common.addresses import Address
from soundpost_common.site.estimation import EstimationSettings


def _address(text: str) -> str:
    Address.parse(text)
    return text


AddressText = Annotated[str, AfterValidator(_address)]


class FusionSettings(EstimationSettings):
    """The base station's addresses and store, and the nodes' link to it.

    Attributes:
        connect: the address that nodes dial, where that is not `listen`, as when fusion listens on 0.0.0.0.
        max_delay: seconds for which fusion waits for a silent node.
        max_clock_error: seconds by which a node's clock may be off before its arrivals are set aside.
        spool: the folder of the nodes' spools.
        keys: the folder that `soundpost keys` fills.
        insecure: allow listening beyond loopback without keys or a token.
    """

    listen: AddressText = "tcp://127.0.0.1:7400"
    connect: AddressText | None = None
    publish: AddressText = "tcp://127.0.0.1:7401"
    http: AddressText = "127.0.0.1:7402"
    max_delay: PositiveFloat = 5.0
    max_clock_error: PositiveFloat = 0.05
    store: Path = Path("soundpost.db")
    store_megabytes: float = Field(4000.0, ge=1)
    store_days: PositiveFloat = 365.0
    spool: Path = Path()
    spool_megabytes: float = Field(250.0, ge=0.1)
    spool_days: PositiveFloat = 30.0
    keys: Path = Path("keys")
    insecure: bool = False
