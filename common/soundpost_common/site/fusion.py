"""The [fusion] table."""

from pathlib import Path

from pydantic import PositiveFloat

from soundpost_common.site.estimation import EstimationSettings


class FusionSettings(EstimationSettings):
    """The base station's addresses and store. `max_delay` is how many seconds it waits for a silent node."""

    listen: str = "tcp://127.0.0.1:7400"
    publish: str = "tcp://127.0.0.1:7401"
    http: str = "127.0.0.1:7402"
    store: Path = Path("soundpost.db")
    max_delay: PositiveFloat = 5.0
