"""The whole system on one computer: a simulated site, with a real process for each node and one for fusion."""

import http.client
import threading
import time
import tomllib
from collections.abc import Callable, Sequence
from contextlib import ExitStack, closing
from importlib.resources import files
from pathlib import Path

from soundpost.demo.process import Process
from soundpost.evaluation import Score, evaluate
from soundpost.simulation import simulate
from soundpost.stored import stored_estimates
from soundpost_common.addresses import Address
from soundpost_common.errors import InputError
from soundpost_common.service.sockets import free_ports
from soundpost_common.site import Site, load_site

_START_UP = 90.0  # seconds that a busy Raspberry Pi may need to start a process
_LAST_LOOK = 2.0  # seconds for which the map stays up after the last estimate
_POLL = 0.1


class Stopped(Exception):
    """The demo was told to stop before its end."""


def run_demo(folder: Path, speed: float, stop: threading.Event, started: Callable[[Site], None]) -> list[Score]:
    """Run the demo with its files in `folder`, and score what fusion stored. `started` is called once the map is up."""
    scenario = tomllib.loads(files(__name__).joinpath("scene.toml").read_text("utf-8"))
    scenario["simulation"]["start"] = round(time.time()) - scenario["simulation"]["duration"]
    listen, publish, web = (f"127.0.0.1:{port}" for port in free_ports(3))
    # On a slow computer the nodes start far apart, and none of them is going to fall silent.
    scenario["fusion"] = {"listen": f"tcp://{listen}", "publish": f"tcp://{publish}", "http": web, "max_delay": 30}
    made = simulate(scenario, folder)
    site = load_site(made.site)
    with ExitStack() as stack:
        fusion = stack.enter_context(closing(Process(folder / "fusion.log", "fusion", str(site.path))))
        _wait(lambda: _answers(Address.parse(web)), [fusion], stop, _START_UP)
        started(site)
        nodes = []
        for node in site.nodes:
            arguments = ("node", str(site.path), node.id, "--speed", str(speed))
            nodes.append(stack.enter_context(closing(Process(folder / f"{node.id}.log", *arguments))))
        playing = scenario["simulation"]["duration"] / speed
        _wait(lambda: all(node.finished() for node in nodes), [fusion, *nodes], stop, 2 * _START_UP + playing)
        stop.wait(_LAST_LOOK)
    return evaluate(stored_estimates(site), made.truth, site=site)


def _wait(done: Callable[[], bool], processes: Sequence[Process], stop: threading.Event, seconds: float) -> None:
    deadline = time.monotonic() + seconds
    while not stop.wait(_POLL):
        for process in processes:
            process.check()
        if done():
            return
        if time.monotonic() > deadline:
            raise InputError(f"The demo got no further in {seconds:.0f} s. Run it with --keep DIR, and read the logs.")
    raise Stopped


def _answers(address: Address) -> bool:
    """Asked without urllib, which would send even a loopback request to a proxy."""
    try:
        with closing(http.client.HTTPConnection(address.host, address.port, timeout=2)) as connection:
            connection.request("GET", "/healthz")
            connection.getresponse()
    except (OSError, http.client.HTTPException):
        return False
    return True
