"""How much one node may send. Fusion enforces these limits, and the uplink keeps within them."""

MAX_MESSAGE_BYTES = 16_384
MAX_MEASUREMENTS = 256  # in one report
MAX_ITEMS = 1024  # in any array or map
MAX_DEPTH = 8  # of nested arrays and maps
BYTES_PER_SECOND = 100_000  # about 3,000 bearings, which is a few percent of a core
BURST_SECONDS = 10.0  # lets a link that was blocked deliver its queue at once
MESSAGE_COST = 256  # bytes charged on top of each message's own, for the work that even an empty one makes


class Allowance:
    """A token bucket over the bytes of one node. `share` is the part of the limit to use."""

    def __init__(self, share: float = 1.0) -> None:
        self._rate = share * BYTES_PER_SECOND
        self._tokens = self._rate * BURST_SECONDS
        self._counted: float | None = None

    def remains(self, now: float) -> bool:
        """Whether a message may pass at this time, in seconds on a steady clock."""
        if self._counted is not None:
            self._tokens = min(self._tokens + (now - self._counted) * self._rate, self._rate * BURST_SECONDS)
        self._counted = now
        return self._tokens > 0

    def spend(self, size: int) -> None:
        """Charge for a message of this many bytes."""
        self._tokens -= size + MESSAGE_COST
