"""Exactly-once delivery under kills, partitions and packet loss. Needs Linux, root, iproute2 and nftables.

Three nodes play recordings in one network namespace, and fusion runs in another. The two are joined only to each
other, by a link that drops a fifth of its packets in each direction. What is stored is compared with `measure`.
"""

import json
import os
import random
import shutil
import subprocess
import tempfile
import time
from collections import Counter
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

import numpy as np
import soundfile

import soundpost
from benchmarks._stations import RING, start, write_site
from benchmarks.tools import print_table
from soundpost.stored import stored_measurements
from soundpost_common.service.keys import Keys
from soundpost_common.site import Site

_PLACES = {"a": (0, 0), "b": (80, 0), "c": (30, 70)}
_SOURCE, _RATE, _SPEED = (40, -60), 1000, 3
_BASE, _FIELD = "192.0.2.1", "192.0.2.2"  # set aside for documentation, and here known only inside the namespaces
_LOSS = 20  # percent
_RULES = f"""table ip faults {{
    counter lost {{ }}
    chain cut {{ }}
    chain input {{
        type filter hook input priority 0;
        iifname "link" jump cut
        iifname "link" numgen random mod 100 < {_LOSS} counter name lost drop
    }}
}}"""


def _inside(namespace: str, *command: str, text: str | None = None) -> str:
    line = ["ip", "netns", "exec", namespace, *command]
    return subprocess.run(line, input=text, text=True, check=True, stdout=subprocess.PIPE).stdout


@contextmanager
def _network() -> Iterator[tuple[str, str]]:
    base, field = names = f"soundpost-base-{os.getpid()}", f"soundpost-field-{os.getpid()}"
    with ExitStack() as stack:
        for name in names:
            subprocess.run(["ip", "netns", "add", name], check=True)
            stack.callback(subprocess.run, ["ip", "netns", "delete", name], check=False)
        _inside(base, "ip", "link", "add", "name", "link", "type", "veth", "peer", "name", "link", "netns", field)
        for name, address in zip(names, (_BASE, _FIELD), strict=True):
            _inside(name, "ip", "address", "add", f"{address}/24", "dev", "link")
            for device in ("lo", "link"):
                _inside(name, "ip", "link", "set", "dev", device, "up")
            _inside(name, "nft", "-f", "-", text=_RULES)
        yield names


def _recorded_site(folder: Path, seconds: int) -> Site:
    rng, size = np.random.default_rng(1), seconds * _RATE
    spectrum, frequencies = np.fft.rfft(rng.normal(0, 0.1, size)), np.fft.rfftfreq(size, 1 / _RATE)
    for name, place in _PLACES.items():
        delays = np.linalg.norm(np.add(place, RING) - _SOURCE, axis=1) / 343
        heard = np.fft.irfft(spectrum * np.exp(-2j * np.pi * frequencies * delays[:, None]), size).T
        soundfile.write(folder / f"{name}.wav", heard + rng.normal(0, 0.03, heard.shape), _RATE)
    nodes = [{"id": n, "position": p, "audio": f"{n}.wav", "start": 1_780_000_000} for n, p in _PLACES.items()]
    site = write_site(folder, nodes, listen=f"tcp://{_BASE}:7400")
    Keys(site).make()
    return site


def _stored(site: Site) -> Counter[tuple[str, float]]:
    """By node and time alone, so that a snapshot analysed twice counts as doubled even if its value differs."""
    return Counter((m.node, round(m.time, 2)) for m in stored_measurements(site, as_sent=True))


def run(*, quick: bool, plots: Path) -> None:
    if not (shutil.which("ip") and shutil.which("nft") and os.geteuid() == 0):
        print("Skipped: it needs root, iproute2 and nftables.")
        return
    rounds, chance = 5 if quick else 60, random.Random(1)
    kills: Counter[str] = Counter()
    with tempfile.TemporaryDirectory() as folder, _network() as (base, field), ExitStack() as stack:
        site = _recorded_site(Path(folder), 30 * rounds)
        running: dict[str, subprocess.Popen[bytes]] = {}

        def restart(name: str, speed: float = _SPEED) -> None:
            if name in running:
                running[name].kill()
                running[name].wait()
            arguments = ("fusion",) if name == "fusion" else ("node", name, "--speed", speed)
            running[name] = start(site, *arguments, prefix=["ip", "netns", "exec", base if name == "fusion" else field])
            stack.callback(running[name].kill)

        for name in [*_PLACES, "fusion"]:
            restart(name)
        for number in range(rounds):
            # One round in five is cut off in one direction or the other, and now and then for longer than a node waits.
            cut = chance.choice([base, field]) if number % 5 == 2 else None
            if cut:
                _inside(cut, "nft", "add", "rule", "ip", "faults", "cut", "drop")
                time.sleep(35 if number % 30 == 17 else chance.uniform(1, 5))
            restart(victim := chance.choice([*_PLACES, "fusion", "fusion"]))
            kills["fusion" if victim == "fusion" else "node"] += 1
            time.sleep(chance.uniform(0.5, 3))
            if cut:
                _inside(cut, "nft", "flush", "chain", "ip", "faults", "cut")
                kills["partition"] += 1
        meanwhile = _stored(site).total()
        for name in _PLACES:  # the rest is played quickly, over the same lossy link
            restart(name, 200)
        failed = sum(running[name].wait(600) != 0 for name in _PLACES)
        counters = [json.loads(_inside(name, "nft", "-j", "list", "counters"))["nftables"] for name in (base, field)]
        packets = sum(item["counter"]["packets"] for listed in counters for item in listed if "counter" in item)
        made, stored = Counter((m.node, round(m.time, 2)) for m in soundpost.measure(site)), _stored(site)
    figures = {
        "Kills of fusion": kills["fusion"],
        "Kills of a node": kills["node"],
        "Partitions": kills["partition"],
        f"Packets dropped at {_LOSS}%": packets,
        "Measurements": made.total(),
        "Stored between the kills": meanwhile,
        "Lost": (lost := (made - stored).total()),
        "Doubled": (doubled := (stored - made).total()),
    }
    print_table(list(figures), [list(figures.values())])
    if lost or doubled or failed or not made:
        raise SystemExit(f"{lost} lost, {doubled} doubled, and {failed} nodes did not finish")
