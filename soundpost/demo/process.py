"""One of the demo's processes."""

import os
import subprocess
import sys
from pathlib import Path

from soundpost_common.errors import InputError

_LAST_WORDS = 1500  # characters of its log that a failure quotes
_WIND_DOWN = 20.0  # seconds that it gets to stop by itself


class Process:
    """A command of this program, whose output goes to a log."""

    def __init__(self, log: Path, *arguments: str) -> None:
        self._log, self._name = log, arguments[0]
        with log.open("wb") as stream:
            command = [sys.executable, "-m", "soundpost", *arguments]
            quiet = {name: value for name, value in os.environ.items() if name != "NOTIFY_SOCKET"}
            self._process = subprocess.Popen(command, stdin=subprocess.DEVNULL, stdout=stream, stderr=stream, env=quiet)

    def finished(self) -> bool:
        return self._process.poll() == 0

    def check(self) -> None:
        """Raise if the process has failed, or if it is fusion and has ended at all."""
        if (code := self._process.poll()) or (code == 0 and self._name == "fusion"):
            last_words = self._log.read_text(errors="replace").strip()[-_LAST_WORDS:]
            raise InputError(f"The demo's {self._name} process ended with code {code}. It said:\n{last_words}")

    def close(self) -> None:
        self._process.terminate()
        try:
            self._process.wait(_WIND_DOWN)
        except subprocess.TimeoutExpired:
            self._process.kill()
            self._process.wait()
