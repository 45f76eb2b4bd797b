"""Scores of estimates whose errors are known by construction."""

import json

import numpy as np
import pytest

from soundpost.evaluation import evaluate
from soundpost.output import write_records
from soundpost_common.errors import InputError
from soundpost_common.geodesy import Frame
from soundpost_common.records import Bias, Event, Fix, Pass, Source, Track
from soundpost_common.times import format_time
from support.system import soundpost

T0 = 1_780_000_000
COMMON = {"cov": ((4.0, 0.0), (0.0, 4.0)), "method": "auto", "nodes": ("a", "b")}


def track(number, time, east, north, **changes):
    keys = COMMON | {"v_east": 10.0, "v_north": 0.0} | changes
    return Track(track=number, time=T0 + time, east=east, north=north, **keys)


def follow(number, times, north, east=0.0):
    return [track(number, time, 10 * time + east, north) for time in times]


def event(time, east, north):
    return Event(time=T0 + time, east=east, north=north, **COMMON)


@pytest.fixture
def truth(tmp_path):
    def write(*rows):
        path = tmp_path / "truth.csv"
        lines = [f"{name},{T0 + time},{east},{north}" for name, time, east, north in rows]
        path.write_text("\n".join(["source,time,east,north", *lines]))
        return path

    return write


def road(name, north, times=range(101)):
    return [(name, time, 10 * time, north) for time in times]


def test_a_steady_offset_is_the_bias_and_half_the_time_is_half_the_coverage(truth):
    (score,) = evaluate(follow(1, np.arange(50) + 0.5, -4, east=3), truth(*road("car", 0)))
    assert (score.rmse, score.bias_east, score.bias_north, score.coverage) == pytest.approx((5, 3, -4, 0.5))
    assert (score.inside_95, score.false, score.speed_rmse, score.up_rmse) == (0, 0, 0, None)


@pytest.mark.parametrize(("stated", "inside"), [(1, 0.95), (0.25, 1 - 0.05**0.25)])
def test_the_ellipse_holds_the_truth_as_often_as_the_chi_square_law_says(truth, stated, inside):
    cov = np.array([[9.0, -5.0], [-5.0, 4.0]])
    errors = np.random.default_rng(1).multivariate_normal([0, 0], cov, 3000)
    estimates = [track(1, k / 30, k / 3 + east, north, cov=stated * cov) for k, (east, north) in enumerate(errors)]
    (score,) = evaluate(estimates, truth(*road("car", 0)))
    assert score.inside_95 == pytest.approx(inside, abs=0.02)
    assert score.rmse == pytest.approx(13**0.5, rel=0.04)


def test_two_sources_a_ghost_a_double_and_a_change_of_id(truth):
    estimates = follow(1, range(101), 1) + follow(2, range(40), 202) + follow(3, range(40, 101), 202)
    estimates += follow(4, range(20, 30), 100) + follow(5, range(50, 70), -0.5)
    whole, first, second = evaluate(estimates, truth(*road("near", 0), *road("far", 200)))
    assert (whole.false, whole.switches, whole.coverage, whole.scored) == (2, 1, 1, 202)
    assert (first.source, first.rmse, second.source, second.rmse) == ("near", 1, "far", 2)


def test_a_track_that_strays_past_the_gate_still_counts_in_the_rmse(truth):
    (score,) = evaluate(follow(1, range(90), 0) + follow(1, range(90, 100), 100), truth(*road("car", 0)))
    assert (score.rmse, score.worst, score.coverage) == pytest.approx((1000**0.5, 100, 0.9))


def test_wild_fixes_count_too(truth):
    fixes = [Fix(time=T0 + k, east=10.0 * k, north=300.0 * (k == 3), **COMMON) for k in range(9)]
    assert evaluate(fixes, truth(*road("car", 0)))[0].rmse == pytest.approx(100)


def test_estimates_in_a_gap_of_the_log_or_beyond_it_are_neither_right_nor_wrong(truth):
    (score,) = evaluate(follow(1, np.arange(120) + 0.5, 1), truth(*road("car", 0, [*range(21), *range(80, 101)])))
    assert (score.scored, score.unscored, score.false, score.coverage) == (40, 80, 0, 1)


def test_events_pair_by_time_and_place(truth):
    shots = truth(("a", 10, 0, 0), ("b", 10.2, 0, 0), ("c", 30, 50, 50), ("d", 40, 0, 0))
    (score,) = evaluate([event(10.21, 3, 0), event(10.01, 0, 3), event(30, 200, 50), event(45, 0, 0)], shots)
    assert (score.scored, score.false, score.coverage, score.rmse) == (2, 2, 0.5, 3)
    assert score.time_rmse == pytest.approx(0.01, abs=1e-5)


def test_every_row_is_an_event_on_request_or_when_nothing_else_fits(truth):
    found = [event(10, 1, 0), event(30, 51, 50)]
    assert evaluate(found, truth(("", 10, 0, 0), ("", 30, 50, 50)))[0].coverage == 1
    assert evaluate(found, truth(("gun", 10, 0, 0), ("gun", 30, 50, 50)), events=True)[0].coverage == 1


def test_still_sources_and_passes(truth):
    still = [Source(track=1, east=east, north=500.0, **COMMON) for east in (30.0, 2.0)]
    passed = Pass(time=T0 + 50, east=500.0, north=3.0, speed=11, course=90, curvature=0, frequency=50, **COMMON)
    scores = evaluate([*still, passed], truth(("pump", 0, 0, 500), ("pump", 100, 0, 500), *road("car", 0)))
    whole = {score.kind: score for score in scores if score.source is None}
    assert (whole["source"].rmse, whole["source"].coverage, whole["source"].false) == (2, 1, 0)
    assert (whole["pass"].rmse, whole["pass"].speed_rmse) == (3, 1)


def test_finding_nothing_is_no_coverage(truth):
    scores = evaluate([], truth(*road("car", 0), ("shot", 5, 0, 0)))
    assert [(score.kind, score.coverage, score.rmse) for score in scores] == [("track", 0, None), ("event", 0, None)]


def test_a_wrong_time_zone_is_pointed_out(truth, caplog):
    assert evaluate(follow(1, range(3600, 3610), 0), truth(*road("car", 0)))[0].unscored == 10
    assert "time zone" in caplog.text


def test_two_sources_without_names_are_refused(truth):
    with pytest.raises(InputError, match=r"truth\.csv.*two places.*'source' column"):
        evaluate([], truth(*road("", 0), *road("", 200)))


@pytest.mark.parametrize("ending", ["jsonl", "csv", "geojson"])
def test_a_gpx_track_needs_no_site_file(tmp_path, ending):
    frame = Frame(61.5, -149.2, 300)
    places = [frame.to_globe(10 * time, 2003) for time in range(60)]
    estimates = [track(1, k, 10 * k, 2003, latitude=lat, longitude=lon) for k, (lat, lon) in enumerate(places)]
    write_records([Bias(node="a", bearing=1, bearing_sigma=1), *estimates], out=tmp_path / f"found.{ending}")
    points = [(*frame.to_globe(10 * time, 2000), format_time(T0 + time)) for time in range(60)]
    gpx = "".join('<trkpt lat="{}" lon="{}"><time>{}</time></trkpt>'.format(*point) for point in points)
    (tmp_path / "drive.gpx").write_text(f"<gpx><trk><trkseg>{gpx}</trkseg></trk></gpx>")
    (score,) = evaluate(tmp_path / f"found.{ending}", tmp_path / "drive.gpx")
    assert (score.rmse, score.bias_north, score.inside_95) == pytest.approx((3, 3, 1), abs=0.01)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("kind,time,east,north\nbearing,1,0,0", "line 2.*not a kind of estimate"),
        ("time,east,north,cov\n1,0,0,[[1]]", "line 2.*not a covariance"),
        ("time,east,north\n1,1e300,0", "line 2.*too large"),
        ("time,east\n1,0", "no 'north' column"),
        ('{"type": "FeatureCollection", "features": [', "GeoJSON is damaged"),
    ],
)
def test_bad_estimates_are_named(tmp_path, truth, text, message):
    (tmp_path / "found.csv").write_text(text)
    with pytest.raises(InputError, match=message):
        evaluate(tmp_path / "found.csv", truth(*road("car", 0)))


def test_the_command(tmp_path, truth):
    write_records(follow(1, range(101), 2), out=tmp_path / "found.jsonl")
    arguments = ("evaluate", tmp_path / "found.jsonl", truth(*road("car", 0)))
    assert ["RMSE", "(m)", "2.00"] in [line.split() for line in soundpost(*arguments).stdout.splitlines()]
    assert json.loads(soundpost(*arguments, "--format", "jsonl").stdout)["coverage"] == 1


def test_a_slip_in_a_source_name_is_forgiven_or_pointed_out(truth, caplog):
    scores = evaluate(
        follow(1, range(11), 0), truth(*road("car", 0, range(9)), ("CAR", 9, 90, 0), ("car.", 10, 100, 0))
    )
    assert scores[0].scored == 10
    assert "'car.' has one row" in caplog.text
