"""`soundpost measure`."""

from soundpost.cli import options as shared
from soundpost.cli.progress import progress_bar
from soundpost.offline.recordings import measure
from soundpost.offline.workers import all_cores
from soundpost.output import write_records
from soundpost_common.site import load_site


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
    first, last = shared.time_range(start, end, loaded)
    with progress_bar("Measuring") as progress:
        found = measure(
            loaded,
            start=first,
            end=last,
            workers=workers or all_cores(),
            scheduler=scheduler,
            resume=True,
            progress=progress,
        )
        write_records(found, format, out, loaded.frame)
