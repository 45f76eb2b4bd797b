"""The service without its sockets, on a clock that the test turns."""

import itertools
from collections import defaultdict
from dataclasses import replace

import pytest

from soundpost.stored import stored_estimates, stored_measurements
from soundpost_common import wire
from soundpost_common.records import Arrival, Source, Track
from soundpost_fusion.engine import Engine
from soundpost_fusion.live import MAX_SUBSCRIPTIONS, Judged, Live
from soundpost_fusion.options import Options
from soundpost_fusion.service.core import Core, Moment
from soundpost_fusion.service.tally import Tally
from soundpost_fusion.store import StoreReader, store_path
from soundpost_fusion.store.writer import Store
from support.link import EPOCH, PLACES, bearing, make_site, report


class Station:
    """A core, and nodes that answer its pings. Time is in seconds from EPOCH."""

    def __init__(self, site, now=0.0, speed=0.0):
        self.now, self.offsets, self.own_offset = now, defaultdict(float), 0.0
        self.replies, self.published = defaultdict(list), []
        self.callers = {name: wire.Caller(name, speed) for name in PLACES}
        self.store, self.tally = Store(store_path(site), 100, 365), Tally()
        self.store._database.execute("PRAGMA synchronous = OFF")
        self.core = Core(site, Options.of(site), self.store, self.tally, self, self.clock)

    def clock(self):
        return Moment(self.now, EPOCH + self.now + self.own_offset)

    def reply(self, routing_id, message):
        name = routing_id.decode()
        if isinstance(message, wire.Ack):
            self.replies[name].append(message)
        else:
            self.send(name, wire.encode(wire.Status(echo=message.token, clock=EPOCH + self.now + self.offsets[name])))

    def publish(self, estimates):
        self.published += estimates

    def send(self, name, frame):
        self.core.receive(name.encode(), self.callers[name], frame, self.clock())

    def settle(self):
        self.core.estimate(self.clock())
        while self.core.driver.busy:
            self.core.estimate(self.clock())
        self.core.commit()

    def drive(self, seconds, nodes="abc", settle=True):
        for second in seconds:
            self.now = max(self.now, second + 1)
            for name in nodes:
                heard = bearing(name, EPOCH + second + 0.5)
                shift = self.offsets[name]
                self.send(name, report([replace(heard, time=heard.time + shift)], heard.time + shift + 0.5, second))
            if settle:
                self.settle()

    def tracks(self):
        return [estimate for estimate in self.published if isinstance(estimate, Track)]

    def statuses(self):
        return {status.id: status for status in self.core.live.nodes()}


@pytest.fixture
def site(tmp_path):
    return make_site(tmp_path)


def test_nothing_is_acknowledged_before_it_is_committed_and_a_resend_changes_nothing(site):
    station, frame = Station(site, 1), report([bearing("a", EPOCH + 0.5)], EPOCH + 1, first=7)
    station.send("a", frame)
    assert station.replies["a"] == [] and list(stored_measurements(site)) == []
    station.settle()
    station.send("a", frame)
    feed = station.core.live.subscribe()
    station.now = 7
    station.settle()
    assert station.replies["a"] == [wire.Ack(7, 1)] * 2
    assert list(stored_measurements(site)) == [item.measurement for item in feed.drain()] == [bearing("a", EPOCH + 0.5)]


def test_a_new_spool_that_numbers_from_one_again_is_not_taken_for_duplicates(site):
    station = Station(site, 2)
    for second in (0.5, 1.5):
        station.callers["a"] = wire.Caller("a")
        station.send("a", report([bearing("a", EPOCH + second)], first=1))
    station.settle()
    assert len(list(stored_measurements(site))) == 2


def test_late_data_is_stored_and_counted(site):
    station = Station(site)
    station.drive(range(12), "ab")
    station.send("c", report([bearing("c", EPOCH + 0.5)]))
    station.settle()
    assert bearing("c", EPOCH + 0.5) in stored_measurements(site) and station.tally.unused == {("c", "late"): 1}


@pytest.mark.parametrize("clean", [True, False], ids=["stopped", "killed"])
def test_a_restart_resumes_the_track_without_a_gap_or_a_repeat(site, clean):
    first = Station(site)
    first.drive(range(12))
    first.drive([12], "ab")  # acknowledged, but the engine still waits for c
    if clean:
        first.core.stop()
    first.store.close()
    second = Station(site, 13)
    second.drive([12], "c")
    second.drive(range(13, 20))
    assert {track.track for track in second.tracks()} == {first.tracks()[-1].track}
    times = [estimate.time for estimate in stored_estimates(site) if isinstance(estimate, Track)]
    assert all(0.5 < later - earlier < 1.5 for earlier, later in itertools.pairwise(times))
    assert [j.used for j in StoreReader(second.store.path).judged(EPOCH + 12, EPOCH + 13)] == [True] * 3


def test_a_still_source_keeps_its_id_when_the_engine_or_the_service_starts_again(tmp_path):
    site = make_site(tmp_path, motion="still")

    def ids_given(station, seconds):
        station.published = []
        for second in seconds:
            station.now += 1
            for name in PLACES:
                heard = replace(bearing(name, EPOCH + 10), time=EPOCH + second + 0.5)
                station.send(name, report([heard], heard.time + 0.5, last=second == seconds[-1]))
            station.settle()
        return {estimate.track for estimate in station.published if isinstance(estimate, Source)}

    first = Station(site, speed=1)
    assert ids_given(first, range(15)) == ids_given(first, range(100, 115)) == {1}
    assert first.tally.restarts["ended"] == 2
    first.store._database.executescript("INSERT INTO estimates VALUES (NULL, 0, 0, 'source', '{')")
    first.store.close()
    assert ids_given(Station(site, speed=1), range(900, 915)) == {1}


def test_a_stop_right_after_fast_nodes_have_finished_still_gives_their_estimates(site):
    station = Station(site, 20, speed=1000)
    station.drive(range(20), settle=False)
    station.core.estimate(station.clock())
    station.core.stop()
    assert list(stored_estimates(site))[-1].time > EPOCH + 18


def test_playing_a_recording_again_gives_new_ids_even_after_a_crash_before_the_commit(site):
    first = Station(site, speed=1)
    first.core.commit = lambda: None
    first.drive(range(12))
    first.store.close()
    second = Station(site, speed=1)
    second.drive(range(12))
    once = second.tracks()
    second.callers, second.published = {name: wire.Caller(name, 1) for name in PLACES}, []
    second.drive(range(12))
    again = second.tracks()
    assert len({first.tracks()[0].track, once[0].track, again[-1].track}) == 3
    assert [replace(track, track=0) for track in again[-5:]] == [replace(track, track=0) for track in once[-5:]]
    assert len(list(stored_measurements(site))) == 36


def test_a_full_disk_is_loud_withholds_acknowledgements_and_stops_no_estimate(site, caplog):
    station = Station(site)
    station.store._database.execute("PRAGMA max_page_count = 1")  # SQLite then fails just as on a full disk
    station.drive(range(40))
    assert "full" in station.core.live.problems()[0] and "cannot be written" in caplog.text
    assert station.tracks()[-1].time > EPOCH + 38
    acknowledged = {(name, ack.first) for name in PLACES for ack in station.replies[name]}
    assert (
        acknowledged == {(m.node, int(m.time - EPOCH)) for m in stored_measurements(site)} and len(acknowledged) < 120
    )
    station.store._database.execute("PRAGMA max_page_count = 100000")
    station.drive(range(40))  # what the nodes then send again
    assert station.core.live.problems() == [] and len(list(stored_measurements(site))) == 120
    assert list(stored_estimates(site)) == station.published


@pytest.mark.parametrize("offset", [-EPOCH + 60, 3e8, -4], ids=["1970", "far ahead", "seconds slow"])
def test_a_wrong_clock_is_measured_named_and_kept_out(site, offset):
    station = Station(site)
    station.offsets["c"] = offset
    station.drive(range(20))
    status, last = station.statuses()["c"], station.tracks()[-1]
    assert (status.state, status.clock_offset) == ("unwell", pytest.approx(offset, abs=1e-3))
    assert "set aside" in status.problems[0] and station.tally.unused["c", "clock"] >= 19
    assert last.nodes == ("a", "b") and last.time > EPOCH + 18
    assert len(list(stored_measurements(site, as_sent=True))) == 60


def test_a_base_station_with_the_wrong_time_follows_its_nodes(site):
    station = Station(site)
    station.own_offset = -86_400
    station.drive(range(15))
    assert station.tracks()[-1].nodes == ("a", "b", "c")
    assert {status.state for status in station.statuses().values()} == {"well"}


def test_a_clock_that_is_set_years_ahead_expires_nothing(site):
    station = Station(site)
    station.drive(range(5))
    station.own_offset, station.now = 3e8, 100
    station.settle()
    assert len(list(stored_measurements(site))) == 15


@pytest.mark.parametrize(("speed", "expected"), [(0, {"a": 1e-4, "b": 0.01}), (1, dict.fromkeys("abc", 1e-4))])
def test_arrivals_are_screened_by_the_clock_of_a_live_node_only(site, speed, expected):
    station = Station(site, speed=speed)
    station.offsets.update(b=0.01, c=-0.3)
    feed = station.core.live.subscribe()
    for station.now in range(1, 9):
        for name in PLACES:
            onsets = [Arrival(node=name, time=EPOCH + 4.5, east=0, north=0, sigma=1e-4)] * (station.now == 5)
            station.send(name, report(onsets, EPOCH + station.now))
        station.settle()
    given = {item.measurement.node: item.measurement.sigma for item in feed.drain() if isinstance(item, Judged)}
    assert given == pytest.approx(expected, rel=0.01)


def test_statuses_say_why(site):
    station = Station(site)
    station.drive(range(2), "ab")
    station.drive(range(2, 15), "a")
    ill = wire.Status(clock=EPOCH + 15, echo=15_000_000, faults={4: "dead"}, spool_bytes=9, spool_limit=10)
    station.send("a", wire.encode(ill))
    assert [(status.state, *status.problems) for status in station.statuses().values()] == [
        ("unwell", "Channel 4 is dead.", "Its spool is 90% full."),
        ("silent", "It has been silent for 13 s."),
        ("waiting", "It has not been heard since fusion started."),
    ]


def test_the_log_follows_the_nodes(site, caplog):
    station = Station(site)
    with caplog.at_level("INFO", "soundpost_fusion.service.roster"):
        station.drive(range(2), "ab")
        station.drive(range(2, 65), "a")
    assert [message for message in caplog.messages if message.startswith("node")] == [
        "node 'a' is well.",
        "node 'b' is well.",
        "node 'b' is silent. It has been silent for 11 s.",
        "node 'c' is waiting. It has not been heard since fusion started.",
    ]


def test_a_cloned_node_and_a_lagging_one_are_named_but_a_restarted_one_is_not(site):
    station, twins = Station(site), [wire.Caller("a"), wire.Caller("a")]
    for second in range(30, 45):
        for station.callers["a"] in twins:
            station.drive([second], "a")
        station.callers["b"] = wire.Caller("b")
        station.drive([second], "b")
        station.drive([second - 30], "c")
    twice, restarted, lagging = (" ".join(status.problems) for status in station.statuses().values())
    assert "Two processes" in twice and not restarted and "30 s behind" in lagging
    station.drive(range(45, 60))
    assert {status.state for status in station.statuses().values()} == {"well"}


def test_a_backlog_from_before_the_clock_was_set_is_kept_from_replay(site):
    station = Station(site)
    station.drive(range(3))
    station.send("a", report([replace(bearing("a", EPOCH), time=60.0)]))
    station.settle()
    assert (len(list(stored_measurements(site))), len(list(stored_measurements(site, as_sent=True)))) == (9, 10)


def test_a_base_station_in_1970_does_not_blame_its_only_node(site):
    station = Station(site)
    station.own_offset = -EPOCH
    station.drive(range(10), "a")
    assert station.statuses()["a"].state == "well" and len(list(stored_measurements(site))) >= 9


def test_past_capacity_it_sheds_old_work_and_stores_everything(site):
    station = Station(site, speed=1)
    for turn in range(15):  # each turn of the engine takes three seconds
        station.drive(range(3 * turn, 3 * turn + 3), settle=False)
        station.core.estimate(station.clock())
        assert station.core.driver.time > EPOCH + station.now - 10
    station.settle()
    assert station.tally.unused["a", "shed"] > 10 and len(list(stored_measurements(site))) == 135


def test_a_flood_is_limited_at_the_door_and_before_the_engine(site):
    station = Station(site, 1)
    for first in range(0, 40_000, 200):
        heard = bearing("c", EPOCH + 0.5)
        station.send(
            "c", report([replace(heard, bearing=(first + k) / 200) for k in range(200)] if first < 600 else [])
        )
    for _ in range(5000):
        station.send("c", b"\xc1")
    station.drive(range(15))
    assert station.tally.dropped["rate"] > 1000 and station.tally.dropped["malformed"] > 100
    assert station.tally.unused["c", "flood"] == 600 - 16
    assert len(station.replies["a"]) == 15 and station.tracks()


def test_a_failing_engine_is_replaced(site, monkeypatch, caplog):
    station = Station(site)
    with monkeypatch.context() as patch:
        patch.setattr(Engine, "advance", lambda *_: 1 / 0)
        station.drive(range(1))
    station.drive(range(1, 12))
    assert station.tally.restarts["error"] == 1 and "ZeroDivisionError" in caplog.text and station.tracks()


def test_a_subscriber_that_never_reads_is_bounded():
    live = Live()
    feeds = [live.subscribe() for _ in range(MAX_SUBSCRIPTIONS + 1)]
    assert feeds.pop() is None
    for feed in feeds[1:]:
        feed.close()
    live.announce(range(20_000))
    assert feeds[0].drain() == list(range(15_000, 20_000)) and feeds[1].drain() == []
