"""`measure` and `replay`: a site's recordings, through the same detectors and engine as the live service."""

import itertools
import logging
import math
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path

from soundpost.offline.checkpoints import Checkpoints
from soundpost.offline.spans import SPAN, Findings, Job, files_of, plan_jobs, runs_between
from soundpost.offline.stream import run_engine
from soundpost.offline.workers import Workers, open_workers
from soundpost_common.errors import InputError
from soundpost_common.records import Estimate, Measurement
from soundpost_common.site import Site, as_site
from soundpost_common.times import format_time
from soundpost_fusion.options import Options
from soundpost_node.audio.files import open_recording

log = logging.getLogger(__name__)

Progress = Callable[[float, float], None]
"""Is told how many seconds of audio are done, and how many there are, over all nodes."""

_WORTH_PROCESSES = 20e6  # bytes of audio below which starting processes costs more than it saves


def measure(
    site: Site | Path | str,
    *,
    start: float | None = None,
    end: float | None = None,
    workers: int = 1,
    scheduler: str | None = None,
    resume: bool = False,
    progress: Progress | None = None,
) -> Iterator[Measurement]:
    """The measurements in a site's recordings, in order of time. Memory does not grow with their length.

    Args:
        start, end: Unix times. The measurements are those that the whole recordings give from `start` up to `end`.
        workers: processes to run the detectors in. With more than one, a script needs the usual
            `if __name__ == "__main__":` guard.
        scheduler: the address of a Dask scheduler to run them on. Its workers must see the audio at the same paths.
        resume: keep finished work in the user's cache until all is done, and take up any that is there.
    """
    site = as_site(site)
    if workers < 1:
        raise InputError(f"There must be at least one worker, not {workers}.")
    first, last = -math.inf if start is None else float(start), math.inf if end is None else float(end)
    if not first < last:
        raise InputError(f"The start ({start}) must be a time before the end ({end}).")
    if silent := [node.id for node in site.nodes if node.audio is None]:
        if len(silent) == len(site.nodes):
            raise InputError(f'{site.path}: no node has recordings. Give each a key such as audio = "gate.wav".')
        log.warning("left out, since they have no `audio`: %s", ", ".join(silent))
    recordings = [(node, open_recording(site, node)) for node in site.nodes if node.audio is not None]
    total = sum(to - since for _, recording in recordings for since, to in runs_between(recording, first, last))
    if not total and (start is not None or end is not None):
        since = format_time(min(recording.start for _, recording in recordings))
        to = format_time(max(recording.end for _, recording in recordings))
        log.warning("there is no audio between those times; the recordings run from %s to %s", since, to)
    files = (path for _, recording in recordings for path in files_of(recording.between(start, end)))
    if sum(path.stat().st_size for path in files) < _WORTH_PROCESSES:
        workers = 1
    checkpoints = Checkpoints(site, first, last) if resume and total > SPAN else None

    def stream() -> Iterator[Measurement]:
        done, warned = 0.0, set[str]()
        with open_workers(workers, scheduler) as pool:
            results = _in_order(plan_jobs(site, recordings, first, last), pool, checkpoints)
            for _, span in itertools.groupby(results, lambda result: result[0].start):
                found: list[Measurement] = []
                for job, findings in span:
                    found += findings.measurements
                    for warning in (warning for warning in findings.warnings if warning not in warned):
                        warned.add(warning)
                        log.warning("%s", warning)
                    done += job.seconds
                    if progress:
                        progress(done, total)
                yield from sorted(found, key=lambda m: (m.time, m.node))
        if checkpoints:
            checkpoints.clear()

    return stream()


def replay(
    site: Site | Path | str,
    options: Options | None = None,
    *,
    start: float | None = None,
    end: float | None = None,
    workers: int = 1,
    scheduler: str | None = None,
    resume: bool = False,
    progress: Progress | None = None,
) -> Iterator[Estimate]:
    """The estimates that the live service would have given. `options` are by default the site file's.

    The other arguments are those of `measure`.
    """
    site = as_site(site)
    measurements = measure(
        site, start=start, end=end, workers=workers, scheduler=scheduler, resume=resume, progress=progress
    )
    return run_engine(measurements, options or Options.of(site), site.frame, site.zones)


def _in_order(jobs: Iterable[Job], pool: Workers, checkpoints: Checkpoints | None) -> Iterator[tuple[Job, Findings]]:
    """Each job with its result. Only a few are under way at once, which bounds memory."""
    running: deque[tuple[Job, Findings | Callable[[], Findings]]] = deque()
    resumed = False

    def oldest() -> tuple[Job, Findings]:
        job, result = running.popleft()
        if isinstance(result, Findings):
            return job, result
        findings = result()
        if checkpoints:
            checkpoints.save(job, findings)
        return job, findings

    for job in jobs:
        kept = checkpoints.load(job) if checkpoints else None
        if kept and not resumed:
            resumed = True
            log.info("resuming an interrupted run")
        running.append((job, kept or pool.submit(job)))
        while running and (len(running) >= pool.depth() or isinstance(running[0][1], Findings)):
            yield oldest()
    while running:
        yield oldest()
