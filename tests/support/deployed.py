"""Services as processes, as they are deployed."""

import os
import subprocess
import sys
import urllib.request
from contextlib import contextmanager
from pathlib import Path

from prometheus_client.parser import text_string_to_metric_families

CHECKOUT = Path(__file__).parents[2]


@contextmanager
def started(command, **environment):
    """A process that finds this installation's `soundpost`, and is killed at the end if it still runs."""
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    process = subprocess.Popen(list(map(str, command)), env=os.environ | {"PATH": path} | environment)
    try:
        yield process
    finally:
        process.kill()
        process.wait()


def fetch(port, route, **headers):
    """A page from loopback, or nothing while it is not served."""
    request = urllib.request.Request(f"http://127.0.0.1:{port}{route}", headers=headers)
    try:
        with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(request, timeout=30) as reply:
            return reply.read().decode()
    except OSError:
        return ""


def metric(port, name, **labels):
    """The sum of a metric's series that have these labels."""
    samples = [
        sample for family in text_string_to_metric_families(fetch(port, "/metrics")) for sample in family.samples
    ]
    return sum(sample.value for sample in samples if sample.name == name and labels.items() <= sample.labels.items())


def fusion_table(listen, publish, http):
    return (
        f'[fusion]\nlisten = "tcp://127.0.0.1:{listen}"\npublish = "tcp://127.0.0.1:{publish}"\n'
        f'http = "127.0.0.1:{http}"\n'
    )
