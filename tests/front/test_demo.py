"""The demo, as real processes."""

import os
import re
import signal
import socket
import subprocess

import pytest

from support.system import SOUNDPOST, soundpost


def test_the_demo_finds_the_truck_and_both_shots_without_portaudio(tmp_path):
    (tmp_path / "sounddevice.py").write_text("raise OSError('PortAudio library not found')")
    browser = tmp_path / "browser"
    browser.write_text(f'#!/bin/sh\necho "$1" > "{tmp_path}/opened"\n')
    browser.chmod(0o755)
    settings = {"PYTHONPATH": str(tmp_path), "BROWSER": str(browser)}
    done = soundpost("demo", "--speed", 30, "--keep", tmp_path / "kept", env=os.environ | settings)
    assert done.returncode == 0, done.stderr
    rows = {cells[0]: cells[1:] for cells in (re.split(r"\s{2,}", line) for line in done.stdout.splitlines())}
    assert max(map(float, rows["RMSE (m)"])) < 5
    assert min(int(share.rstrip("%")) for share in rows["Coverage"]) > 90
    assert (tmp_path / "opened").read_text().strip() == re.search(r"http://\S+", done.stderr)[0]
    assert soundpost("demo", "--keep", tmp_path / "kept").returncode == 2


def test_ctrl_c_leaves_no_process_and_no_file(tmp_path):
    command, settings = [*SOUNDPOST, "demo", "--no-browser", "--speed", "0.5"], os.environ | {"TMPDIR": str(tmp_path)}
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True, env=settings, start_new_session=True) as demo:
        port = next(int(found[1]) for line in demo.stderr if (found := re.search(r"http://127.0.0.1:(\d+)", line)))
        socket.create_connection(("127.0.0.1", port)).close()
        os.killpg(demo.pid, signal.SIGINT)
        assert "Traceback" not in demo.stderr.read()
    assert demo.returncode == 130
    assert not list(tmp_path.iterdir())
    with pytest.raises(ProcessLookupError):
        os.killpg(demo.pid, 0)
