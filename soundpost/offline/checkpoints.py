"""Finished jobs, kept on disk until their replay is complete, so that an interrupted one resumes."""

import hashlib
import json
import logging
import os
import shutil
import time
from contextlib import suppress
from importlib.metadata import version
from pathlib import Path

from soundpost.offline.spans import Findings, Job, files_of
from soundpost_common.records import MEASUREMENT_KINDS, as_dict, from_dict
from soundpost_common.site import Site

log = logging.getLogger(__name__)

_ABANDONED = 30 * 86400  # seconds after which nobody is expected to resume a replay


class Checkpoints:
    """A folder in the user's cache for one site file and stretch of time.

    A job's name covers all that its result depends on.
    """

    def __init__(self, site: Site, start: float, end: float) -> None:
        cache = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
        self._folder = cache / "soundpost" / "replay" / _digest((site.path.resolve(), start, end))
        self._version = version("soundpost")
        self._writable = True

    def load(self, job: Job) -> Findings | None:
        """What the job found before, if it was finished."""
        try:
            rows, warnings = json.loads(self._path(job).read_text("utf-8"))
            return Findings([from_dict(MEASUREMENT_KINDS[row["kind"]], row) for row in rows], warnings)
        except (OSError, ValueError, LookupError, TypeError):
            return None

    def save(self, job: Job, findings: Findings) -> None:
        """Keep a job's result. A file cut short does not parse, and so counts as missing."""
        try:
            if self._writable:
                self._folder.mkdir(parents=True, exist_ok=True)
                self._path(job).write_text(json.dumps([list(map(as_dict, findings.measurements)), findings.warnings]))
        except OSError as error:
            self._writable = False
            log.warning("this replay cannot be resumed if it is interrupted: %s", error)

    def clear(self) -> None:
        """The replay is complete. What other replays left long ago goes too."""
        shutil.rmtree(self._folder, ignore_errors=True)
        with suppress(OSError):
            for folder in self._folder.parent.iterdir():
                if time.time() - folder.stat().st_mtime > _ABANDONED:
                    shutil.rmtree(folder, ignore_errors=True)

    def _path(self, job: Job) -> Path:
        site = job.site
        files = files_of(job.recording)
        stamps = [
            (path, status.st_size, status.st_mtime_ns, status.st_ctime_ns) for path in files for status in [path.stat()]
        ]
        settings = (
            site.speed_of_sound,
            site.wind,
            site.timezone,
            site.frame,
            site.bearing,
            site.doppler,
            site.transient,
            job.node,
            job.poses and bytes(job.poses),
        )
        return self._folder / _digest((self._version, settings, job.start, job.end, job.recording.runs, stamps))


def _digest(value: object) -> str:
    return hashlib.sha256(repr(value).encode()).hexdigest()[:32]
