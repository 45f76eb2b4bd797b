"""Times in a report's text and along its plots."""

import math
from dataclasses import dataclass
from datetime import UTC, datetime, tzinfo

from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter, MultipleLocator

_DAY = 86_400
_TICKS = (1, 2, 5, 10, 15, 30, 60, 120, 300, 600, 900, 1800, 3600, 7200, 10_800, 21_600, 43_200, _DAY)  # seconds
_MOST_TICKS = 4.5


@dataclass(frozen=True)
class TimeAxis:
    """The report's span, shown on the site's clock."""

    start: float
    end: float
    zone: tzinfo = UTC

    def text(self, time: float, style: str = "%Y-%m-%d %H:%M:%S") -> str:
        return datetime.fromtimestamp(time, self.zone).strftime(style)

    def apply(self, axes: Axes) -> None:
        least = (self.end - self.start) / _MOST_TICKS
        step = next((step for step in _TICKS if step >= least), math.ceil(least / _DAY) * _DAY)
        style = "%H:%M:%S" if step < 60 else "%H:%M" if step < _DAY else "%d %b"
        if self.end - self.start > _DAY > step:
            style = "%a %H:%M"
        offset = datetime.fromtimestamp(self.start, self.zone).utcoffset()
        axes.xaxis.set_major_locator(MultipleLocator(step, -offset.total_seconds() if offset else 0))
        axes.xaxis.set_major_formatter(FuncFormatter(lambda time, _: self.text(time, style)))
        axes.set_xlim(self.start, self.end)
