"""Real processes, ports and Debian packages."""

import os
import shutil
import socket
import subprocess
import sys
import time
from contextlib import ExitStack

import pytest

SOUNDPOST = [sys.executable, "-m", "soundpost"]


def soundpost(*arguments, **keywords):
    """Run a command to its end."""
    command = [*SOUNDPOST, *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, timeout=300, check=False, **keywords)


def unavailable(reason):
    """Skip a test that this machine cannot run, except under CI, which must run everything."""
    (pytest.fail if os.environ.get("CI") else pytest.skip)(reason)


def program(name, package):
    """The path of a program from a Debian package."""
    return shutil.which(name, path=os.environ["PATH"] + ":/usr/sbin") or unavailable(f"needs Debian's {package}")


def free_ports(count):
    with ExitStack() as stack:
        return [stack.enter_context(socket.create_server(("127.0.0.1", 0))).getsockname()[1] for _ in range(count)]


def eventually(condition, seconds=60):
    """Wait until a function returns something true, and return that."""
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        assert time.monotonic() < deadline, f"still false after {seconds} s"
        time.sleep(0.05)
    return result
