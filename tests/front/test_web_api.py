"""The JSON and event-stream API, over real HTTP."""

import json
import math
from contextlib import ExitStack
from urllib.error import HTTPError

import pytest

from soundpost_common.errors import InputError
from soundpost_common.site import load_site
from soundpost_fusion import live
from support.station import T0, drive, running_station
from support.system import eventually


@pytest.fixture
def station(tmp_path):
    with running_station(tmp_path) as station:
        yield station


def next_event(stream, name):
    for line in stream:
        if line == f"event: {name}\n".encode():
            return json.loads(stream.readline().removeprefix(b"data: "))
    return None


def test_a_new_station_has_a_site_and_nothing_stored(station):
    assert station.get("site")["nodes"][2] == {
        "id": "mill", "east": 0, "north": 100, "up": 0, "heading": 0, "detect": ["transient"]
    }  # fmt: skip
    assert (station.get("status")["stored"], station.get("estimates")) == (None, {"records": [], "next": None})


def test_pages_join_up_without_loss_or_repeat(station):
    station.publish(drive(range(10)))
    records, start = [], "2026-05-28T20:26:42Z"
    while start is not None:
        page = station.get(f"measurements?start={start}&end={T0 + 9}&limit=4")
        records, start = records + page["records"], page["next"]
    expected = [(T0 + second, node, node != "mill") for second in range(2, 9) for node in ("barn", "gate", "mill")]
    assert [(record["time"], record["node"], record["used"]) for record in records] == expected
    assert [record["east"] for record in station.get(f"estimates?start={T0 + 8}")["records"]] == [-20, -10]


@pytest.mark.parametrize(
    "query", ["start=soon", "start=nan", "start=5&end=1", "limit=0", "limit=1e9", "limit=%C2%B2", "strat=1"]
)
def test_a_bad_query_is_explained(station, query):
    with pytest.raises(HTTPError) as refusal:
        station.get(f"estimates?{query}")
    assert refusal.value.code == 400
    assert json.load(refusal.value)["error"].endswith(".")


def test_the_stream_gives_status_and_records_and_ends_with_the_service(station):
    station.health["gate"] = {"state": "unwell", "problems": ("Channel 2 is dead.",), "levels": (-30, -math.inf)}
    with station.open("api/v1/stream") as everything, station.open("api/v1/stream?measurements=false") as lean:
        gate = next_event(everything, "status")["nodes"][0]
        assert (gate["problems"], gate["levels"]) == (["Channel 2 is dead."], [-30, None])
        station.publish(drive([3]))
        full, short = next_event(everything, "records"), next_event(lean, "records")
        assert (full["estimates"][0]["east"], len(full["measurements"])) == (-70, 3)
        assert (short["estimates"], short["measurements"]) == (full["estimates"], [])
        station.live.closed = True
        assert next_event(everything, "records") is None


def test_streams_are_limited_and_a_closed_one_frees_its_place(station, monkeypatch):
    monkeypatch.setattr(live, "MAX_SUBSCRIPTIONS", 2)
    with ExitStack() as streams:
        for _ in range(2):
            streams.enter_context(station.open("api/v1/stream"))
        with pytest.raises(HTTPError, match="503"):
            station.open("api/v1/stream")
    assert eventually(station.live.subscribe)


@pytest.mark.parametrize("tiles", ["tiles/{z}/{x}/{y}.png", "http://127.0.0.1/{z}/{x}.png", "http://127.0.0.1/{key}"])
def test_a_tile_address_that_cannot_work_is_refused(tmp_path, tiles):
    (tmp_path / "site.toml").write_text(f'[map]\ntiles = "{tiles}"\n[[node]]\nid = "a"\nposition = [0, 0]')
    with pytest.raises(InputError, match=r"line 2: \[map\] tiles"):
        load_site(tmp_path)
