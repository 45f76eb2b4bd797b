"""Poses from logs, and from gpsd: a scripted one for its faults, and Debian's own fed by gpsfake."""

import json
import math
import operator
import os
import signal
import socket
import subprocess
import time
from contextlib import closing, contextmanager, suppress
from dataclasses import astuple
from datetime import UTC, datetime, timedelta, timezone
from functools import reduce
from pathlib import Path

import numpy as np
import pytest

from soundpost_common.errors import InputError
from soundpost_common.geodesy import Frame
from soundpost_common.service.sockets import free_ports
from soundpost_common.site import Node, Site
from soundpost_node.poses import open_poses
from support.system import eventually, program

SITE = Site(frame=Frame(0.0, 0.0, 100.0))
EAST_DEGREE, NORTH_DEGREE = 111319.49, 110574.28  # metres, on the equator of WGS 84


def van(**keys):
    return Node(id="van", position=(0, 0, 2), **keys)


def logged(tmp_path, text, name="poses.csv"):
    (tmp_path / name).write_text(text)
    return open_poses(SITE, van(poses=tmp_path / name), live=False)


def test_a_node_that_stands_has_no_poses():
    assert open_poses(SITE, van(), live=True) is None


def test_a_log_is_interpolated_and_turns_the_short_way(tmp_path):
    poses = logged(tmp_path, "time,east,north,up,heading\n104,40,8,1,30\n100,0,0,5,350\n")
    assert astuple(poses.at(101)) == pytest.approx((10, 2, 4, 0))
    assert astuple(poses.at(104)) == (40, 8, 1, 30)
    assert poses.at(99.9) is poses.at(104.1) is poses.at(math.nan) is None


def test_a_log_in_local_time_is_read_in_the_zone_of_the_site(tmp_path):
    (tmp_path / "van.csv").write_text("time,east,north\n2026-05-28 22:26:40,0,0\n2026-05-28 22:26:44,40,0\n")
    site = Site(timezone=timezone(timedelta(hours=2)))
    assert open_poses(site, van(poses=tmp_path / "van.csv"), live=False).at(1_780_000_001).east == 10


def test_a_hole_in_a_log_gives_no_pose_unless_the_node_was_parked(tmp_path):
    rows = [(0, 0), (1, 5), (2, 10), (60, 11), (61, 16), (62, 21), (120, 400), (121, 405)]
    poses = logged(tmp_path, "time,east,north\n" + "".join(f"{time},{east},0\n" for time, east in rows))
    assert astuple(poses.at(31)) == pytest.approx((10.5, 0, 2, 90))
    assert poses.at(90) is None
    assert poses.at(120.5).east == 402.5


def test_a_log_of_several_sources_is_an_error(tmp_path):
    with pytest.raises(InputError, match="several sources"):
        logged(tmp_path, "time,east,north,source\n0,0,0,car\n0,9,9,van\n")


def test_a_gpx_track_round_a_circle_faces_along_it(tmp_path):
    points = "".join(
        f'<trkpt lat="{100 * math.cos(second / 10) / NORTH_DEGREE:.9f}" '
        f'lon="{100 * math.sin(second / 10) / EAST_DEGREE:.9f}"><ele>103</ele>'
        f"<time>2026-05-28T20:00:{second:02}Z</time></trkpt>"
        for second in range(60)
    )
    track = f'<gpx version="1.1" xmlns="http://www.topografix.com/GPX/1/1"><trk><trkseg>{points}</trkseg></trk></gpx>'
    poses = logged(tmp_path, track, "drive.gpx")
    for second in np.arange(1.3, 58, 3.7):
        angle = second / 10
        expected = (100 * math.sin(angle), 100 * math.cos(angle), 3, (90 + math.degrees(angle)) % 360)
        assert astuple(poses.at(1779998400 + second)) == pytest.approx(expected, abs=0.15)


def test_a_receivers_wander_is_no_course(tmp_path):
    north = np.clip(np.arange(30.0) - 10, 0, 10) * -8
    wander = np.random.default_rng(0).normal(0, 0.1, (30, 2))
    poses = logged(
        tmp_path, "time,east,north\n" + "".join(f"{n},{e},{north[n] + w}\n" for n, (e, w) in enumerate(wander))
    )
    assert poses.at(5).heading is None
    assert poses.at(15).heading == pytest.approx(180, abs=2)
    assert poses.at(28).heading == pytest.approx(180, abs=2)


@pytest.mark.parametrize(
    ("site", "address", "live", "message"),
    [
        (Site(), "127.0.0.1:1", True, "origin ="),
        (SITE, "127.0.0.1:port", True, "is no address"),
        (SITE, "/dev/ttyACM0", True, "is no address"),
        (SITE, "127.0.0.1:1", False, "poses ="),
    ],
)
def test_gpsd_that_cannot_work_is_an_error(site, address, live, message):
    with pytest.raises(InputError, match=message):
        open_poses(site, van(gpsd=address), live=live)


NOW = 1779998400.0


@pytest.fixture
def scripted(monkeypatch):
    """Poses whose system clock stands at NOW, and a function that sends them reports and hangs up."""
    monkeypatch.setattr("soundpost_node.poses.gpsd.time", type("Clock", (), {"time": lambda: NOW}))
    monkeypatch.setattr("soundpost_node.poses.gpsd.RETRY_SECONDS", 0.01)

    def send(*reports):
        connection, _ = server.accept()
        with connection:
            assert connection.recv(100).startswith(b"?WATCH=")
            for report in reports:
                connection.sendall((report if isinstance(report, bytes) else json.dumps(report).encode()) + b"\r\n")
        server.accept()[0].close()  # it has reconnected, so it has read everything

    with socket.create_server(("127.0.0.1", 0)) as server:
        server.settimeout(60)
        with closing(open_poses(SITE, van(gpsd=f"127.0.0.1:{server.getsockname()[1]}"), live=True)) as poses:
            yield poses, send


def fix(seconds, east, **fields):
    stamp = datetime.fromtimestamp(NOW + seconds, UTC).isoformat().replace("+00:00", "Z")
    return {"class": "TPV", "mode": 3, "time": stamp, "lat": 0, "lon": east / EAST_DEGREE, **fields}


def test_fixes_are_interpolated_carried_on_briefly_and_then_stale(scripted):
    poses, send = scripted
    send(fix(-2, 0, speed=10, track=80), fix(-1, 10), fix(-1, 10, speed=10, track=100, altMSL=104))
    assert astuple(poses.at(NOW - 1.5)) == pytest.approx((5, 0, 3, 90), abs=1e-3)
    assert poses.at(NOW).east == pytest.approx(20)
    assert poses.at(NOW - 2.1) is poses.at(NOW + 2) is None


def test_a_fix_is_timed_by_the_clock_that_stamps_the_audio(scripted):
    poses, send = scripted
    send(fix(86400, 7, speed=0.2, track=123))
    assert astuple(poses.at(NOW + 1)) == pytest.approx((7, 0, 2, None))


def test_a_compass_wins_over_the_course(scripted):
    poses, send = scripted
    send({"class": "ATT", "heading": 200}, fix(0, 0, speed=10, track=90))
    assert poses.at(NOW).heading == 200


def test_nonsense_and_reports_without_a_fix_are_passed_over(scripted):
    poses, send = scripted
    wrong = [{"mode": 1}, {"lat": "0"}, {"lat": math.nan}, {"lat": 91}, {"lon": 10**400}, {"mode": None}]
    send(b"\xff{", b"[]", b"[" * 100_000, *(fix(0, 5) | fields for fields in wrong))
    assert poses.at(NOW) is None
    send(fix(0, 5, time=[]))
    assert poses.at(NOW).east == pytest.approx(5)


def sentence(body):
    return f"${body}*{reduce(operator.xor, body.encode()):02X}\r\n"


@contextmanager
def real_gpsd(folder, port, north):
    """gpsd with a receiver that drives east at 10 m/s, along a line so many metres north of the origin."""
    with (folder / "drive.nmea").open("w") as log:
        for second in range(1, 600):
            clock = f"20{second // 60:02}{second % 60:02}.00"
            place = f"00{60 * north / NORTH_DEGREE:08.5f},N,000{60 * 10 * second / EAST_DEGREE:08.5f},E"
            log.write(sentence(f"GPRMC,{clock},A,{place},19.44,90.0,280526,,,A"))
            log.write(sentence(f"GPGGA,{clock},{place},1,09,0.9,104.0,M,17.0,M,,"))
    command = [program("gpsfake", "gpsd-clients"), "-q", "-1", "-c", "0.1", "-P", str(port), "drive.nmea"]
    environment = os.environ | {
        "GPSD_HOME": str(Path(program("gpsd", "gpsd")).parent),
        "TMPDIR": ".",
        "DBUS_SYSTEM_BUS_ADDRESS": "unix:path=no-bus",  # keeps the made-up fixes from the rest of the machine
    }
    process = subprocess.Popen(command, cwd=folder, env=environment, start_new_session=True)
    try:
        yield
    finally:
        with suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGTERM)
        process.wait()
        subprocess.run(["ipcrm", "-M", f"0x4770{port:04X}"], capture_output=True, check=False)  # gpsfake leaves this


def test_real_gpsd_is_waited_for_followed_and_found_again(tmp_path):
    (port,) = free_ports(1)

    def pose_along(north):
        pose = poses.at(time.time() - 0.5)
        return pose if pose and abs(pose.north - north) < 0.05 and (pose.up, pose.heading) == (4, 90) else None

    with closing(open_poses(SITE, van(gpsd=f"127.0.0.1:{port}"), live=True)) as poses:
        assert poses.at(time.time()) is None
        for north in (50, 80):
            with real_gpsd(tmp_path, port, north):
                first = eventually(lambda north=north: pose_along(north))
                eventually(lambda first=first, north=north: (pose_along(north) or first).east > first.east + 20)
            eventually(lambda: poses.at(time.time()) is None)
