"""The spool and the delivery policy."""

import sqlite3
from contextlib import closing

import pytest
from hypothesis import given
from hypothesis import strategies as st

from soundpost_common import wire
from soundpost_common.errors import InputError
from soundpost_common.records import Doppler
from soundpost_common.site import Node, Site
from soundpost_node.link import outbox as policy
from soundpost_node.link import spool as spooling
from soundpost_node.link.outbox import Outbox, Parcel
from soundpost_node.link.spool import Spool
from soundpost_node.service import tick_of

NOW, DAY = 1_790_000_000.0, 86_400


def rows(first, end):
    return [b"%030d" % number for number in range(first, end)]


def everything(spool):
    found, first = [], 0
    while (run := spool.read(first, spool.next, 1000))[1]:
        found, first = found + run[1], run[0] + len(run[1])
    return found


@pytest.fixture
def spool(tmp_path):
    with closing(Spool(tmp_path / "a.spool", 10, 30)) as opened:
        yield opened


def test_what_is_not_acknowledged_outlasts_the_process(tmp_path, spool):
    spool.append(rows(0, 10), NOW, ("take", 5.0))
    spool.acknowledge(3, 4)
    spool.save(NOW)
    spool.close()
    with closing(Spool(tmp_path / "a.spool", 10, 30)) as again:
        again.append(rows(10, 11), NOW, again.bookmark)
        assert (again.count, again.bookmark) == (7, ("take", 5.0))
        assert everything(again) == rows(0, 2) + rows(6, 11)


def test_a_version_1_spool_opens(tmp_path):
    with closing(sqlite3.connect(tmp_path / "a.spool")) as database:
        database.executescript("""
            CREATE TABLE waiting (id INTEGER PRIMARY KEY, uptime REAL NOT NULL, packed BLOB NOT NULL);
            CREATE TABLE bookmark (id INTEGER PRIMARY KEY CHECK (id = 1), recording TEXT NOT NULL, time REAL NOT NULL);
            INSERT INTO waiting VALUES (12, 60, x'9500cf18b3d491d1ff6500c0ca3f000000ca42b40000');
            INSERT INTO bookmark VALUES (1, '0.000 9.000', 4.5);
            PRAGMA application_id = 1397781360; PRAGMA user_version = 1;
        """)
    with closing(Spool(tmp_path / "a.spool", 10, 30)) as spool:
        first, [row] = spool.read(0, spool.next, 10)
        assert (first, spool.bookmark, wire.unpack(row, "a", (0, 0, 0)).bearing) == (12, ("0.000 9.000", 4.5), 90)


def test_a_second_process_and_foreign_files_are_refused(tmp_path, spool):
    with pytest.raises(InputError, match="already running"):
        Spool(tmp_path / "a.spool", 10, 30)
    with closing(sqlite3.connect(tmp_path / "b.spool")) as database:
        database.execute("CREATE TABLE birds (name)")
    with pytest.raises(InputError, match=r"b\.spool: this is not a Soundpost spool"):
        Spool(tmp_path / "b.spool", 10, 30)


@pytest.mark.parametrize(("page", "least"), [(0, 0), (12, 1880)], ids=["header", "middle"])
@pytest.mark.parametrize("running", [False, True], ids=["at the start", "while running"])
def test_a_damaged_spool_is_set_aside_and_what_is_sound_is_carried_over(tmp_path, spool, page, least, running):
    path = tmp_path / "a.spool"
    spool.append(rows(0, 2000), NOW)
    if running:
        spool._database.executescript("PRAGMA wal_checkpoint(TRUNCATE); PRAGMA shrink_memory")
    else:
        spool.close()
    with path.open("r+b") as file:
        file.seek(4096 * page)
        file.write(b"\xff" * 4096)
    with closing(spool if running else Spool(path, 10, 30)) as damaged:
        everything(damaged)
        damaged.append(rows(2000, 2001), NOW)
        damaged.save(NOW + 10)
        assert damaged.problem is None and (tmp_path / "a.spool.damaged").exists()
        assert (tmp_path / "a.spool-wal").exists()  # closing the old file has not taken the log of the new one
        assert not running or damaged.count + damaged.dropped["disk"] == 2001
    with closing(Spool(path, 10, 30)) as again:
        kept = everything(again)
    assert least < len(kept) == len(set(kept)) and kept[-1:] == rows(2000, 2001)


def test_a_spool_that_is_deleted_while_in_use_is_written_again(tmp_path, spool):
    spool.append(rows(0, 10), NOW, ("take", 5.0))
    spool.acknowledge(1, 2)
    (tmp_path / "a.spool").unlink()
    spool.save(NOW)
    spool.close()
    with closing(Spool(tmp_path / "a.spool", 10, 30)) as again:
        assert (everything(again), again.bookmark) == (rows(2, 10), ("take", 5.0))


def test_the_size_limit_drops_the_oldest_and_counts_them(tmp_path):
    with closing(Spool(tmp_path / "a.spool", 0.1, 30)) as spool:
        for first in range(0, 10_000, 500):
            spool.append(rows(first, first + 500), NOW)
        assert spool.bytes <= 100_000 and 1000 < spool.count < 10_000
        assert everything(spool) == rows(spool.dropped["size"], 10_000)


def test_age_is_the_time_that_the_node_has_run_over_all_its_starts(tmp_path, spool):
    spool.append(rows(0, 3), NOW)
    spool.append(rows(3, 4), NOW + 29 * DAY)
    spool.close()
    with closing(Spool(tmp_path / "a.spool", 10, 30)) as again:
        again.save(3 * NOW)
        assert again.count == 4
        again.save(3 * NOW + 2 * DAY)
        assert (everything(again), again.dropped["age"]) == (rows(3, 4), 3)


def test_a_full_disk_is_loud_and_loses_nothing_until_memory_is_full_too(spool, monkeypatch, caplog):
    spool._database.execute("PRAGMA max_page_count = 1")  # SQLite then fails just as on a full disk
    monkeypatch.setattr(spooling, "MAX_UNSAVED", 600)
    spool.append(rows(0, 10), NOW)
    spool.append(rows(10, 500), NOW)
    spool.acknowledge(6, 10)
    assert "full" in spool.problem and "full" in caplog.text
    assert everything(spool) == rows(0, 5) + rows(15, 500)
    spool.append(rows(500, 700), NOW + 10)
    spool._database.execute("PRAGMA max_page_count = 100000")
    spool.save(NOW + 20)
    assert (spool.problem, spool.dropped["disk"], spool.count) == (None, 85, 605)
    assert everything(spool) == rows(0, 5) + rows(100, 700)


def test_fresh_data_goes_ahead_of_a_backlog_that_waits_for_acknowledgements(spool):
    box = Outbox(spool, 5, 1)
    box.put(Parcel(rows(0, 5000), 10.0, urgent=True), 0)
    box.put(Parcel(rows(5000, 5001), 11.0, urgent=True), 3600)
    sent = list(box.reports(3600))
    told = next(index for index, report in enumerate(sent) if report.progress == 11)
    assert [row for report in sent[: told + 1] for row in report.rows] == rows(5001 - policy.FRESH_ROWS, 5001)
    assert 0 < sum(len(report.rows) for report in sent[told + 1 :]) < 300
    box.put(Parcel(rows(5001, 5002), 12.0, urgent=True), 3601)
    assert list(box.reports(3601)) == [wire.Report(5002, rows(5001, 5002), 12.0)]


def test_a_quiet_node_reports_once_a_tick_and_a_stalled_one_sends_heartbeats(spool):
    box, sent = Outbox(spool, 5, 1), []
    for tenth in range(200):
        box.put(Parcel(progress=min(tenth / 10, 10)), tenth / 10)
        sent += [report.progress for report in box.reports(tenth / 10)]
    assert sent[:11] == list(range(11)) and 7 <= len(sent[11:]) <= 9


def test_a_doppler_site_sends_under_16_bytes_a_reading(spool):
    site = Site(nodes=(Node(id="a", position=(0, 0, 0), detect=("doppler",)),))
    box, size = Outbox(spool, site.fusion.max_delay, tick_of(site)), 0
    for half in range(1200):
        reading = Doppler(node="a", time=NOW + half / 2, east=0, north=0, frequency=50, sigma=0.1, line=9, level=-30)
        box.put(Parcel([wire.pack(reading)], reading.time + 0.499), half / 2)
        for report in box.reports(half / 2):
            size += len(wire.encode(report))
            box.acknowledge(wire.Ack(report.first, len(report.rows)))
    assert spool.count < 6 and size / 1200 <= 16


@given(st.lists(st.tuples(st.integers(0, 200), st.sampled_from(["ok", "lost", "unanswered", "cut", "down"]))))
def test_everything_arrives_whatever_the_link_does(tmp_path_factory, script):
    with closing(Spool(tmp_path_factory.mktemp("spool") / "a.spool", 10, 30)) as spool:
        spool._database.execute("PRAGMA synchronous = OFF")
        box, made, arrived = Outbox(spool, 5, 1), 0, set()
        for turn, (count, fate) in enumerate(script + [(0, "ok")] * (20 + len(script))):
            box.put(Parcel(rows(made, made + count), float(turn), urgent=True), 3 * turn)
            made += count
            for report in [] if fate == "down" else list(box.reports(3 * turn)):
                arrived.update(report.rows if fate != "lost" else ())
                if fate == "ok":
                    box.acknowledge(wire.Ack(report.first, len(report.rows)))
            if fate == "cut":
                box.rewind()
        assert (arrived, spool.count) == (set(rows(0, made)), 0)
