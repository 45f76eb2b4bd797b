"""Real processes and Debian packages."""

import os
import shutil
import subprocess
import sys
import time
from contextlib import contextmanager
from pathlib import Path

import pytest

CHECKOUT = Path(__file__).parents[2]
SOUNDPOST = [sys.executable, "-m", "soundpost"]


def soundpost(*arguments, **keywords):
    """Run a command to its end."""
    command = [*SOUNDPOST, *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, timeout=300, check=False, **keywords)


@contextmanager
def started(command, environment=None, **keywords):
    """A process that finds this installation's `soundpost`, and is killed at the end if it still runs."""
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    variables = os.environ | {"PATH": path} | (environment or {})
    with subprocess.Popen(list(map(str, command)), env=variables, **keywords) as running:
        try:
            yield running
        finally:
            running.kill()


def unavailable(reason):
    """Skip a test that this machine cannot run, except under CI, which must run everything."""
    (pytest.fail if os.environ.get("CI") else pytest.skip)(reason)


def program(name, package):
    """The path of a program from a Debian package."""
    return shutil.which(name, path=os.environ["PATH"] + ":/usr/sbin") or unavailable(f"needs Debian's {package}")


def eventually(condition, seconds=60):
    """Wait until a function returns something true, and return that."""
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        assert time.monotonic() < deadline, f"still false after {seconds} s"
        time.sleep(0.05)
    return result
