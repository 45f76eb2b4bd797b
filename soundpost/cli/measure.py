"""`soundpost measure`."""

from collections.abc import Iterator

from soundpost.cli import options as shared
from soundpost.cli.progress import progress_bar
from soundpost.offline.recordings import Progress, measure
from soundpost.offline.workers import all_cores
from soundpost.output import write_records
from soundpost_common.records import Measurement
from soundpost_common.site import Site, load_site


def command(
    site: shared.SitePath,
    format: shared.Format = None,
    out: shared.Out = None,
    start: shared.Start = None,
    end: shared.End = None,
    workers: shared.Workers = None,
    scheduler: shared.Scheduler = None,
) -> None:
    """Turn recordings into measurements: bearings, frequencies and times of arrival."""
    loaded = load_site(site)
    span = shared.time_range(start, end, loaded)
    with progress_bar("Measuring") as progress:
        write_records(measured(loaded, span, workers, scheduler, progress), format, out, loaded.frame)


def measured(
    site: Site, span: tuple[float | None, float | None], workers: int | None, scheduler: str | None, progress: Progress
) -> Iterator[Measurement]:
    """`measure` as this command and `replay` run it: on all cores unless told otherwise, and able to resume."""
    start, end = span
    return measure(
        site, start=start, end=end, workers=workers or all_cores(), scheduler=scheduler, resume=True, progress=progress
    )
