"""The service's counts. The main loop writes them, and the HTTP thread copies them when it is scraped."""

import bisect
import logging
import math
from collections import Counter
from collections.abc import Iterable, Sequence

from soundpost_common.errors import NoEstimate
from soundpost_common.records import Enter, Estimate, Leave
from soundpost_common.service.logs import SparseLog
from soundpost_fusion.live import Judged

log = logging.getLogger(__name__)

LATENCY_BOUNDS = (0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.075, 0.1, 0.25, 0.5, 1.0, 2.5, 5.0, 10.0, math.inf)
_MEMORY = 30  # bearings in a node's running residual


class Tally:
    """Plain counters, named as in docs/monitoring.md."""

    def __init__(self) -> None:
        self.log = SparseLog(log)
        self.dropped = Counter(dict.fromkeys(("malformed", "unknown_node", "unauthorised", "rate"), 0))
        self.connections_refused = 0
        self.unused: Counter[tuple[str, str]] = Counter()
        self.rejected: Counter[str] = Counter()
        self.squared_residuals: dict[str, float] = {}
        self.biases: dict[str, float] = {}
        self.estimates: Counter[str] = Counter()
        self.refusals: Counter[tuple[str, str]] = Counter()
        self.restarts: Counter[str] = Counter()
        self.entries: Counter[str] = Counter()
        self.occupancy: dict[str, int] = {}
        self.latencies = [0] * len(LATENCY_BOUNDS)
        self.latency_sum = 0.0

    def drop(self, reason: str, why: str, count: int = 1) -> None:
        """A message was not taken."""
        self.dropped[reason] += count
        self.log(reason, "dropped a message: %s", why)

    def shed(self, node: str) -> None:
        """The engine had no time for a measurement."""
        self.unused[node, "shed"] += 1
        self.log("shed", "fusion cannot keep up, and leaves out some measurements; all are still stored")

    def refused(self, kind: str, why: NoEstimate) -> None:
        """Measurements gave no estimate."""
        self.refusals[kind, why.reason] += 1
        self.log((kind, why.reason), "no %s: %s", kind, why, level=logging.INFO)

    def published(self, estimates: Sequence[Estimate], latency: float) -> None:
        """Estimates went out, this many seconds after the last message that they needed."""
        self.latencies[bisect.bisect_left(LATENCY_BOUNDS, latency)] += 1
        self.latency_sum += latency
        for estimate in estimates:
            self.estimates[estimate.kind] += 1
            if isinstance(estimate, Enter | Leave):
                self.entries[estimate.zone] += isinstance(estimate, Enter)
                self.occupancy[estimate.zone] = estimate.inside

    def judged(self, verdicts: Iterable[Judged]) -> None:
        """The engine has used or rejected measurements."""
        for verdict in verdicts:
            node = verdict.measurement.node
            if verdict.used is False:
                self.rejected[node] += 1
            if verdict.residual is not None and verdict.measurement.kind == "bearing":
                mean = self.squared_residuals.get(node, verdict.residual**2)
                self.squared_residuals[node] = mean + (verdict.residual**2 - mean) / _MEMORY
