"""Sites and running services, for the benchmarks of the link."""

import os
import socket
import subprocess
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import tomli_w

from soundpost_common.service.sockets import free_ports
from soundpost_common.site import Site, load_site

RING = [[0.0, 1.0], [0.95, 0.31], [0.59, -0.81], [-0.59, -0.81], [-0.95, 0.31]]
_START_UP = 120  # seconds that a service may take on a busy machine


def free_addresses() -> dict[str, str]:
    """The keys of a [fusion] table."""
    listen, publish, http = (f"127.0.0.1:{port}" for port in free_ports(3))
    return {"listen": f"tcp://{listen}", "publish": f"tcp://{publish}", "http": http}


def write_site(folder: Path, nodes: Sequence[dict[str, Any]], **fusion: Any) -> Site:
    """A site of five-microphone arrays."""
    tables = {"fusion": fusion, "bearing": {"band": [40, 400]}, "node": [{"mics": RING} | node for node in nodes]}
    (folder / "site.toml").write_text(tomli_w.dumps(tables))
    return load_site(folder / "site.toml")


def start(site: Site, command: str, *arguments: object, prefix: Sequence[str] = ()) -> subprocess.Popen[bytes]:
    """Start a service, and wait until it says that it is ready, as systemd would."""
    folder = site.path.parent
    (bell := folder / "ready").unlink(missing_ok=True)
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as systemd, (folder / "services.log").open("a") as log:
        systemd.bind(str(bell))
        systemd.settimeout(_START_UP)
        line = [*prefix, sys.executable, "-m", "soundpost", command, str(site.path), *map(str, arguments)]
        process = subprocess.Popen(line, stderr=log, env=os.environ | {"NOTIFY_SOCKET": str(bell)})
        try:
            while systemd.recv(99) != b"READY=1":
                continue
        except TimeoutError:
            process.kill()
            raise RuntimeError((folder / "services.log").read_text()[-2000:]) from None
    return process


def resident_megabytes(pid: int | str = "self") -> float:
    """A process's memory, on Linux."""
    return int(Path(f"/proc/{pid}/statm").read_text().split()[1]) * os.sysconf("SC_PAGE_SIZE") / 1e6
