"""The units: as systemd-analyze judges them, and with their commands speaking to a stand-in for systemd."""

import re
import socket
import subprocess
import sys
import tempfile
from pathlib import Path

import pytest

from support.link import write_site
from support.system import CHECKOUT, program, started

UNITS = ["soundpost-fusion.service", "soundpost-node@.service"]
MAX_EXPOSURE = 20  # tenths, on systemd-analyze's scale of 0 to 10; a unit without hardening scores over 9


def installed(name):
    return (
        (CHECKOUT / "deploy/systemd" / name).read_text().replace("/opt/soundpost/bin", str(Path(sys.executable).parent))
    )


@pytest.mark.parametrize("name", UNITS)
def test_systemd_accepts_the_unit_and_finds_it_confined(tmp_path, name):
    (unit := tmp_path / name).write_text(installed(name))
    analyze = program("systemd-analyze", "systemd")
    verdict = subprocess.run([analyze, "verify", unit], capture_output=True, text=True, check=True)
    assert "soundpost" not in verdict.stdout + verdict.stderr  # a mistyped key is only a warning
    subprocess.run([analyze, "security", "--offline=true", f"--threshold={MAX_EXPOSURE}", unit], check=True)


@pytest.mark.parametrize("name", UNITS)
def test_the_command_feeds_the_watchdog_with_no_peer_and_no_sound_card(tmp_path, name):
    write_site(tmp_path, [{"id": "gate", "position": [0, 0], "device": "not plugged in"}])
    (tmp_path / "card.json").write_text("{}")
    card = {"PYTHONPATH": str(CHECKOUT / "tests/support/fake_portaudio"), "FAKE_CARD": str(tmp_path / "card.json")}
    settings = dict(re.findall(r"^(\w+)=(.*)$", installed(name), re.MULTILINE))
    assert (settings["Type"], settings["Restart"]) == ("notify", "on-failure")
    line = settings["ExecStart"].replace("/var/lib/soundpost", str(tmp_path)).replace("%i", "gate")
    with tempfile.TemporaryDirectory() as short, socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as manager:
        manager.bind(f"{short}/notify")
        manager.settimeout(float(settings["WatchdogSec"]))
        with started(line.removesuffix("$OPTIONS").split(), card | {"NOTIFY_SOCKET": manager.getsockname()}) as process:
            assert [manager.recv(100) for _ in range(4)] == [b"READY=1", *[b"WATCHDOG=1"] * 3]
            process.terminate()
            assert process.wait(60) == 0
