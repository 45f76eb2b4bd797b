"""How much one node may send. Fusion enforces these limits, and the uplink keeps within them."""

MAX_MESSAGE_BYTES = 16_384
MAX_MEASUREMENTS = 256  # in one report
MAX_ITEMS = 1024  # in any array or map
MAX_DEPTH = 8  # of nested arrays and maps
WORK_PER_SECOND = 1500  # about 1,000 bearings, which is under a tenth of a core
BURST_SECONDS = 2.0  # lets a link that was blocked deliver its queue at once
_MESSAGE_WORK, _BYTE_WORK = 2, 1 / 64  # the work that a measurement makes is 1


class Allowance:
    """A token bucket over the work that one node makes for fusion. `share` is the part of the limit to use."""

    def __init__(self, share: float = 1.0) -> None:
        self._rate = share * WORK_PER_SECOND
        self._tokens = self._rate * BURST_SECONDS
        self._counted: float | None = None

    def remains(self, now: float) -> bool:
        """Whether a message may pass at this time, in seconds on a steady clock."""
        if self._counted is not None:
            self._tokens = min(self._tokens + (now - self._counted) * self._rate, self._rate * BURST_SECONDS)
        self._counted = now
        return self._tokens > 0

    def spend_on_message(self, size: int) -> None:
        """Charge for a message of this many bytes."""
        self._tokens -= _MESSAGE_WORK + size * _BYTE_WORK

    def spend_on_measurements(self, count: int) -> None:
        """Charge for the measurements that it holds."""
        self._tokens -= count
