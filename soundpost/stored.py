"""What a site's fusion service has stored, in time order and in bounded memory. The service may be running."""

from collections.abc import Iterator
from pathlib import Path

from soundpost_common.errors import InputError
from soundpost_common.records import Estimate, Measurement
from soundpost_common.site import Site, as_site
from soundpost_fusion.service.clocks import screened
from soundpost_fusion.store import StoreReader, store_path


def stored_measurements(
    site: Site | Path | str, start: float | None = None, end: float | None = None, *, as_sent: bool = False
) -> Iterator[Measurement]:
    """The measurements from `start` up to `end`, in Unix seconds, including those that came too late to be used live.

    They are ready for the engine: where a node's clock was known to be wrong, they are left out or have a wider
    sigma, as in the service. With `as_sent`, all are given unchanged.
    """
    site = as_site(site)
    timed = _reader(site, start, end).timed(start, end)
    if as_sent:
        return (measurement for measurement, _ in timed)
    return filter(None, (screened(measurement, error, site.fusion.max_clock_error) for measurement, error in timed))


def stored_estimates(
    site: Site | Path | str, start: float | None = None, end: float | None = None
) -> Iterator[Estimate]:
    """The estimates that the service published, from `start` up to `end`, in Unix seconds."""
    return _reader(as_site(site), start, end).estimates(start, end)


def _reader(site: Site, start: float | None, end: float | None) -> StoreReader:
    if start is not None and end is not None and not start <= end:
        raise InputError("The start is after the end. Give the earlier time as the start.")
    reader = StoreReader(store_path(site))
    reader.span()  # a store that is missing or unreadable is reported before any output is begun
    return reader
