"""The store: exactly once, in order, within its limits, and readable by later versions."""

import json
import sqlite3
from contextlib import closing
from dataclasses import replace

import pytest

from soundpost.stored import stored_estimates, stored_measurements
from soundpost_common.errors import InputError
from soundpost_common.records import Arrival, Bearing, Bias, Track
from soundpost_fusion.live import Judged
from soundpost_fusion.store import StoreReader, reader, store_path
from soundpost_fusion.store.schema import SCHEMA
from soundpost_fusion.store.writer import Checkpoint, Store
from support.link import EPOCH, bearing, make_site
from support.system import soundpost

NOW, DAY = 1_800_000_000.0, 86_400
TRACK = Track(
    time=EPOCH, east=1, north=2, cov=((1, 0), (0, 1)), method="auto", nodes=("a", "b"), track=4, v_east=3, v_north=0
)
VERSION_1 = """
CREATE TABLE measurements (
    id INTEGER PRIMARY KEY, uptime REAL NOT NULL, time REAL NOT NULL, node TEXT NOT NULL, kind TEXT NOT NULL,
    value REAL NOT NULL, east REAL NOT NULL, north REAL NOT NULL, up REAL NOT NULL, packed BLOB NOT NULL,
    clock_error REAL NOT NULL, used INTEGER, residual REAL);
CREATE UNIQUE INDEX measurement_identity ON measurements (time, node, kind, value);
CREATE TABLE estimates (
    id INTEGER PRIMARY KEY, uptime REAL NOT NULL, time REAL NOT NULL, kind TEXT NOT NULL, record TEXT NOT NULL);
CREATE INDEX estimate_time ON estimates (time);
CREATE TABLE state (name TEXT PRIMARY KEY, value TEXT NOT NULL);
INSERT INTO measurements VALUES (1, 60, 1780000000.5, 'a', 'bearing', 90, 1, 2, 3,
    x'9500cf18b3d491d1ff6500c0ca3f000000ca42b40000', 0, 0, 12.5);
INSERT INTO estimates VALUES (1, 60, 1780000000, 'track', '{"kind": "track", "time": 1780000000, "east": 1,
    "north": 2, "cov": [[1, 0], [0, 1]], "method": "auto", "nodes": ["a", "b"], "rejected": [], "track": 4,
    "v_east": 3, "v_north": 0}');
INSERT INTO state VALUES ('checkpoint', '{"time": 1780000001, "tracks": [], "next_track": 5}');
PRAGMA application_id = 1397781364; PRAGMA user_version = 1;
"""


@pytest.fixture
def site(tmp_path):
    return make_site(tmp_path)


@pytest.fixture
def store(site):
    with closing(Store(store_path(site), 1, 365)) as opened:
        yield opened


def write(store, measurements, now=NOW):
    for measurement in measurements:
        store.add_measurement(measurement)
    return store.commit(Checkpoint(), now)


def version_1(path):
    with closing(sqlite3.connect(path)) as database:
        database.executescript(VERSION_1)


def test_each_measurement_is_kept_once_and_read_in_order_across_pages(site, store, monkeypatch):
    monkeypatch.setattr(reader, "_PAGE", 4)
    heard = [bearing(node, EPOCH + second) for second in range(10) for node in "abc"]
    heard.insert(1, replace(heard[0], bearing=1.0))  # a second source in the same snapshot
    write(store, heard[15:] + heard[:20])
    write(store, heard)
    assert list(stored_measurements(site)) == heard
    assert list(stored_measurements(site, EPOCH + 2, EPOCH + 4)) == heard[7:13]
    assert (store.stored.total(), store.duplicates) == (31, 36)


def test_a_repeat_that_another_release_rounded_differently_is_kept_once(site, store):
    """The pairs are what 0.1.0 and 0.2.0 made of one snapshot. A hundredth away is another source."""
    heard = {"node": "a", "time": EPOCH, "east": 0.0, "north": 0.0, "sigma": 1.0}
    first = [Bearing(**heard, bearing=328.64532470703125), Bearing(**heard, bearing=100.19868469238281)]
    again = [Bearing(**heard, bearing=328.6453552246094), Bearing(**heard, bearing=100.19867706298828)]
    other = Bearing(**heard, bearing=100.2109375)
    write(store, first)
    store.add_verdicts([Judged(again[0], True, 0.5)])
    write(store, [*again, other])
    assert list(StoreReader(store.path).judged()) == [Judged(first[0], True, 0.5), Judged(first[1]), Judged(other)]
    assert store.duplicates == 2


def test_estimates_verdicts_and_the_checkpoint_come_back(site, store):
    heard, bias = [bearing(node, EPOCH) for node in "abc"], Bias(node="a", bearing=2.0, bearing_sigma=0.1)
    store.add_estimates([bias, TRACK], EPOCH + 9)
    store.add_verdicts([Judged(heard[0], True, 0.5), Judged(heard[1], False, 40.0), Judged(heard[2])])
    write(store, heard)
    store.commit(Checkpoint(EPOCH + 1, (TRACK,), 77), NOW)
    assert list(stored_estimates(site)) == [TRACK, bias]
    assert [(j.used, j.residual) for j in StoreReader(store.path).judged()] == [(True, 0.5), (False, 40), (None, None)]
    assert StoreReader(store.path).span() == (EPOCH, EPOCH + 9)
    with closing(Store(store.path, 1, 365)) as again:
        assert again.checkpoint == Checkpoint(EPOCH + 1, (TRACK,), 77)


def test_arrivals_of_a_bad_clock_are_screened_for_replay_but_exported_whole(site, store):
    arrivals = [Arrival(node=node, time=EPOCH, east=0, north=0, sigma=2**-10) for node in "abc"]
    for arrival, error in zip(arrivals, [0, 0.02, 0.5], strict=True):
        store.add_measurement(arrival, error)
    write(store, [])
    assert [m.sigma for m in stored_measurements(site)] == [2**-10, pytest.approx(0.02, rel=0.01)]
    assert list(stored_measurements(site, as_sent=True)) == arrivals


def test_limits_drop_what_was_written_first_however_old_the_recording(site, store):
    heard = [Bearing(node="a", time=1e9 + second, east=0, north=0, bearing=1.0) for second in range(16_000)]
    for first in range(0, len(heard), 1000):
        write(store, heard[first : first + 1000], NOW + first)
    assert store.bytes <= 1_000_000 and 0 < store.dropped["size"] < 12_000
    assert list(stored_measurements(site)) == heard[store.dropped["size"] :]
    for _ in range(40):
        write(store, [], NOW + 365 * DAY + 14_500)
    assert list(stored_measurements(site)) == heard[15_000:]
    assert store.dropped["age"] + store.dropped["size"] == 15_000


def test_a_version_1_store_opens(site):
    version_1(store_path(site))
    expected = Bearing(node="a", time=EPOCH + 0.5, east=1, north=2, up=3, sigma=0.5, bearing=90)
    assert list(StoreReader(store_path(site)).judged()) == [Judged(expected, False, 12.5)]
    with closing(Store(store_path(site), 1, 365)) as store:
        assert store.checkpoint == Checkpoint(EPOCH + 1, (), 5)
        assert write(store, [expected]) and store.duplicates == 1
    assert list(stored_estimates(site)) == [TRACK]


def test_a_migration_is_all_or_nothing_and_a_later_version_is_refused(site):
    version_1(path := store_path(site))
    change = "ALTER TABLE estimates ADD COLUMN note TEXT"
    with pytest.raises(sqlite3.OperationalError):
        replace(SCHEMA, migrations=[*SCHEMA.migrations, f"{change}; SELECT nonsense"]).open(path)
    with closing(replace(SCHEMA, migrations=[*SCHEMA.migrations, change]).open(path)) as database:
        assert database.execute("SELECT kind, note FROM estimates").fetchall() == [("track", None)]
    for attempt in (lambda: Store(path, 1, 365), lambda: stored_estimates(site)):
        with pytest.raises(InputError, match="Upgrade Soundpost"):
            attempt()


def test_another_programs_database_is_left_alone(site):
    with pytest.raises(InputError, match="there is no store"):
        stored_measurements(site)
    with closing(sqlite3.connect(store_path(site))) as database:
        database.execute("CREATE TABLE birds (name)")
    before = store_path(site).read_bytes()
    with pytest.raises(InputError, match="not a Soundpost store"):
        Store(store_path(site), 1, 365)
    assert store_path(site).read_bytes() == before


def test_a_store_that_is_moved_away_is_whole_and_a_new_one_is_begun(site, store):
    heard, archive = [bearing("a", EPOCH + second) for second in range(4)], store.path.with_name("archive.db")
    write(store, heard[:2])
    store.path.rename(archive)
    assert write(store, heard[2:])
    assert [m for m, _ in StoreReader(archive).timed()] == heard[:2] and list(stored_measurements(site)) == heard[2:]


def test_another_writer_only_puts_off_a_commit(site, store):
    store.add_estimates([TRACK] * 700, EPOCH)
    with closing(sqlite3.connect(store.path)) as browser:
        browser.execute("BEGIN IMMEDIATE")
        assert not write(store, [bearing("a", EPOCH)]) and "locked" in store.problem
    assert write(store, []) and store.behind  # the first try after a failure is a small one
    assert write(store, []) and len(list(stored_estimates(site))) == 700


def test_damaged_rows_are_left_out_with_a_warning(site, store, caplog):
    heard = [bearing(node, EPOCH) for node in "ab"]
    store.add_estimates([TRACK, TRACK], EPOCH)
    write(store, heard)
    store._database.executescript("""
        UPDATE measurements SET packed = x'ff00' WHERE id = 1; UPDATE estimates SET record = '{' WHERE id = 1;
        REPLACE INTO state VALUES ('checkpoint', '{')
    """)
    assert (list(stored_measurements(site)), list(stored_estimates(site))) == (heard[1:], [TRACK])
    with closing(Store(store.path, 1, 365)) as again:
        assert again.checkpoint is None and write(again, heard)
    assert sum("damaged" in message.split(":")[-1] for message in caplog.messages) == 3


def test_export(site, store):
    write(store, [bearing("a", EPOCH + second) for second in range(5)])
    span = ("--start", "2026-05-28T20:26:41Z", "--end", EPOCH + 3)
    done = soundpost("export", site.path, "--measurements", *span, "--format", "jsonl")
    assert [json.loads(line)["time"] for line in done.stdout.splitlines()] == [EPOCH + 1, EPOCH + 2]
    done = soundpost("export", site.path, "--start", "last week")
    assert done.returncode == 2 and done.stderr.startswith("error: --start")
