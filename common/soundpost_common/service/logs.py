"""A log that a lasting fault does not flood."""

import logging
import time

_REPEAT = 60.0  # seconds between two log lines on one subject


class SparseLog:
    """Logs each subject at most once a minute, so that a lasting fault is loud without filling the disk."""

    def __init__(self, log: logging.Logger) -> None:
        self._log = log
        self._due: dict[object, float] = {}

    def __call__(self, subject: object, message: str, *values: object, level: int = logging.WARNING) -> bool:
        """Whether it was logged. `subject` must come from a bounded set."""
        now = time.monotonic()
        if due := now >= self._due.get(subject, now):
            self._due[subject] = now + _REPEAT
            self._log.log(level, message, *values)
        return due
