"""The ids of still sources. A source that is found again, however much later, has the id that it had."""

import math
from collections.abc import Collection

import numpy as np

from soundpost_common.records import Source
from soundpost_fusion.tracking.stage import Context

_REMEMBERED = 10_000  # sources
_SAME = 16.0  # squared sigmas within which two estimates are of one source


class Ledger:
    """The latest record of each source, from this run or from before a restart."""

    def __init__(self, context: Context) -> None:
        self._ids = context.track_ids
        self._latest = {source.track: source for source in context.sources[-_REMEMBERED:]}
        self._final: set[int] = set()

    def identify(self, source: Source, taken: Collection[int]) -> int:
        """The id of the likeliest known source that agrees with this one and is not `taken`, or else a new id."""
        misfits = {number: _misfit(source, old) for number, old in self._latest.items() if number not in taken}
        best = min(misfits, key=misfits.__getitem__, default=None)
        return best if best is not None and misfits[best] < math.inf else next(self._ids)

    def note(self, source: Source, *, final: bool = False) -> None:
        """Remember a record. `final` makes its source one of those that are given at the end."""
        self._latest.pop(source.track, None)
        self._latest[source.track] = source
        if final:
            self._final.add(source.track)
        if len(self._latest) > _REMEMBERED:
            oldest = next(iter(self._latest))
            del self._latest[oldest]
            self._final.discard(oldest)

    def final(self) -> list[Source]:
        """The sources for the end, each once, in order of id."""
        return [self._latest[number] for number in sorted(self._final)]


def _misfit(source: Source, old: Source) -> float:
    """Minus twice the log likelihood that two records are of one source; infinite unless they, or mirrors, agree."""
    spots = [(old.east, old.north), *([old.mirror[:2]] if old.mirror else [])]
    spread = sum(record.cov[axis][axis] for record in (source, old) for axis in (0, 1))
    if min(math.dist(spot, (source.east, source.north)) for spot in spots) ** 2 > _SAME * spread:
        return math.inf  # most are far off, and need no algebra
    size = min(len(source.cov), len(old.cov))
    cov = np.array(source.cov)[:size, :size] + np.array(old.cov)[:size, :size]
    offsets = np.array([old.position, old.mirror or old.position])[:, :size] - source.position[:size]
    gap = float((offsets * np.linalg.solve(cov, offsets.T).T).sum(1).min())
    return gap + float(np.linalg.slogdet(cov)[1]) if gap < _SAME else math.inf
