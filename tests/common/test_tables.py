"""Tables of measurements and paths, as people save them."""

import contextlib
import math
import re
from datetime import UTC, datetime, timedelta, timezone

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pyproj import Geod, Proj

from soundpost.output import write_records
from soundpost_common.errors import InputError
from soundpost_common.geodesy import Frame
from soundpost_common.records import Arrival, Bearing, Doppler, as_dict
from soundpost_common.tables.measurements import parse_columns, read_measurements
from soundpost_common.tables.paths import read_path
from soundpost_common.times import parse_time

EPOCH = 1_780_000_000
CLEAN = """node,east,north,time,bearing
Mühle,1234.5,-2.25,2026-05-28T20:26:40Z,306.5
b,10,5359444,2026-05-28T20:26:41.5Z,9
"""
EXPECTED = [
    Bearing(node="Mühle", east=1234.5, north=-2.25, time=EPOCH, bearing=306.5),
    Bearing(node="b", east=10, north=5359444, time=EPOCH + 1.5, bearing=9),
]
COLLARS = """Frequency,Easting,Northing,Azimuth,Date,Time,Line,Notes
149.020,279214,5359444,306,2017-07-27,101145,north,
149.020,279218,5360023,209,2017-07-27,95336,north,windy
149.020,278979,5359993,,2017-07-27,113716,south,no signal
"""
GPX = """<?xml version="1.0"?>
<gpx xmlns="http://www.topografix.com/GPX/1/1"><metadata><time>2001-01-01T00:00:00Z</time></metadata>
<wpt lat="41" lon="-105"/><trk><trkseg>
<trkpt lat="40.001" lon="-105"><ele>1510</ele><time>2026-05-28T20:26:50Z</time></trkpt>
<trkpt lat="40" lon="-105"><time>2026-05-28T20:26:40Z</time><extensions><g:course>90</g:course></extensions></trkpt>
</trkseg></trk></gpx>"""


def saved(folder, text, encoding="utf-8"):
    (folder / "table.csv").write_bytes(text.encode(encoding))
    return folder / "table.csv"


def read(folder, text, *columns, **options):
    return read_measurements(saved(folder, text), parse_columns(columns), **options).measurements


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-32", "cp1252"])
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
def test_encodings(tmp_path, encoding, newline):
    assert read_measurements(saved(tmp_path, CLEAN.replace("\n", newline), encoding)).measurements == EXPECTED


@pytest.mark.parametrize(
    "text",
    [
        CLEAN.replace(",", ";").replace(".", ","),
        CLEAN.replace(",", "\t"),
        CLEAN.replace(",", "   "),
        "sep=,\n" + CLEAN.replace(",", " , ").replace("\n", ",,\n,,,,\n"),
        'Bearings; by node, "May\n\n' + CLEAN.replace("\nb,", "\n# lunch\nnode,east,north,time,bearing\nb,"),
        CLEAN.replace("node,east,north,time,bearing", "STATION,Easting (m),y,Timestamp,azimuth_deg"),
        CLEAN.replace("1234.5", '"1,234.5"').replace("5359444", '"5,359,444"').replace("306.5", "306.5°"),
        CLEAN.replace(",", ";").replace(".", ",").replace("1234", "1.234").replace("5359444", "5 359 444"),
        CLEAN.replace("time", "Date,Time").replace("T20", ",20").replace("Z", ""),
        CLEAN.replace("time", "Date,Time (UTC-6)").replace("2026-05-28T20", "5/28/2026,2").replace("Z", " PM"),
        CLEAN.replace("time", "Date,Time").replace("2026-05-28T20:26:", "46170,2026").replace("Z", ""),
        CLEAN.replace("2026-05-28T", "28-May-26 "),
        CLEAN.replace("bearing", "bearing,notes").replace("306.5", '306.5,"two\nlines, here"'),
    ],
)
def test_a_saved_table_reads_like_a_clean_one(tmp_path, text):
    assert read(tmp_path, text) == EXPECTED


def test_columns_decide_the_kind(tmp_path):
    text = "node,x,y,time,bearing,frequency,snr\na,0,0,1,10,,\na,0,0,2,NA,50,\na,0,0,3,,,12\n"
    assert [type(one) for one in read(tmp_path, text)] == [Bearing, Doppler, Arrival]
    assert math.isnan(read(tmp_path, "node,x,y,bearing\na,0,0,360")[0].time)
    assert read(tmp_path, "node,x,y,elevation,time\na,0,0,120,1")[0].up == 120


def test_units_in_the_header_are_honoured(tmp_path):
    (bearing,) = read(tmp_path, "node,x [km],y_ft,time_ms,bearing (rad),sigma\na,1.5,100,1780000000500,-1,0.1")
    assert (bearing.east, bearing.north, bearing.time) == pytest.approx((1500, 30.48, EPOCH + 0.5), abs=1e-6)
    assert (bearing.bearing, bearing.sigma) == pytest.approx((360 - math.degrees(1), math.degrees(0.1)))


def test_a_collars_frequency_is_not_a_doppler_reading(tmp_path, caplog):
    with pytest.raises(InputError, match=re.escape('--column "event=Date+Frequency"')):
        read(tmp_path, COLLARS)
    first, second = read(tmp_path, COLLARS, "event=Date+Frequency", timezone="America/St_Johns")
    assert (first.kind, first.event, second.event) == ("bearing", "2017-07-27/149.020", "2017-07-27/149.020")
    assert first.node != second.node
    assert second.time == datetime(2017, 7, 27, 12, 23, 36, tzinfo=UTC).timestamp()
    assert "no measurement on line 4" in caplog.text


def test_grid_bearings_still_point_at_their_source(tmp_path):
    text = "event,node,x,y,bearing\nfox,a,300000,6000000,45\nfox,b,302000,6000000,315\n"
    table = read_measurements(saved(tmp_path, text), crs="EPSG:32633", north="grid")
    east, north = table.frame.to_metres(*Proj("EPSG:32633")(301000, 6001000, inverse=True)[::-1])
    for one in table.measurements:
        assert one.bearing == pytest.approx(
            math.degrees(math.atan2(east - one.east, north - one.north)) % 360, abs=2e-3
        )


def test_true_bearings_far_from_the_origin_allow_for_converging_meridians(tmp_path):
    table = read_measurements(saved(tmp_path, "node,lat,lon,bearing\na,60,10,0\nb,60,11,30"))
    longitude, latitude, _ = Geod(ellps="WGS84").fwd(11, 60, 30, 500)
    far = table.measurements[1]
    offset = np.subtract(table.frame.to_metres(latitude, longitude), (far.east, far.north))
    assert far.bearing == pytest.approx(math.degrees(math.atan2(*offset)), abs=2e-3)


def test_compass_bearings_take_the_declination_of_their_day(tmp_path):
    text = "node,lat,lon,date,bearing\na,40.015,-105.27,2020-01-01,355"
    assert read(tmp_path, text, north="magnetic")[0].bearing == pytest.approx(3.2, abs=0.3)
    assert read(tmp_path, text, north="magnetic", declination=-5)[0].bearing == pytest.approx(350)


def test_dates_are_not_guessed(tmp_path):
    text = "node,x,y,time\na,0,0,01/02/2026 00:00Z\n"
    with pytest.raises(InputError, match="--dates dmy"):
        read(tmp_path, text)
    assert read(tmp_path, text, dates="mdy")[0].time == parse_time("2026-01-02T00:00Z")
    assert read(tmp_path, text + "a,0,0,13/02/2026 00:00Z")[0].time == parse_time("2026-02-01T00:00Z")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("node,x,y,bearing\na,0,0,NE", "line 2: bearing 'NE' is not a number"),
        ("node,x,y,bearing\n\na,0,0,400", "line 3: bearing '400' is not a compass bearing"),
        ("node,x,y,bearing\na,inf,0,4", "not a finite number"),
        ("node,x,y,bearing\na,,0,4", "x has no value"),
        ("node,x,y,bearing\na,0,5,0,4", "more cells than the header"),
        ('node,x,y,bearing\na,"1,234",0,4', "decimal comma or a thousands comma"),
        ('node,x,y,bearing\n"a,0,0,4\nb,1,1,5\n', "line 2: a quotation mark is not closed"),
        ("node,x,y,bearing,sigma\na,0,0,4,0", "not above zero"),
        ("node,x,y,bearing,elevation\na,0,0,4,300", "--column up=elevation"),
        ("node,x,y,azimuth,direction\na,0,0,4,5", "could each be the bearing"),
        ("node,x,y,time,frequency (m)\na,0,0,4,5", "does not suit"),
        ("node,x,y,time\na,0,0,1780000000000", "too large for seconds"),
        ("node,x,y,time\na,0,0,2026-05-28 10:00\nb,0,0,2026-05-28 10:00+02:00", "some times name their zone"),
        ("node,x,y,date,time\na,0,0,2026-05-28,1.5", "no time of day"),
        ("node,lat,lon,bearing\na,-105,40,3", "not swapped"),
        ("node,x,y,time (samples)\na,0,0,4", "cannot be converted"),
        ("node,x,bearing\na,0,4", "no 'north' column"),
        ("node,x,y,angle\na,0,0,4", "--column"),
        ('{"node": "a", "x": 0, "y": 0, "time": 1}\n{"node": "a", "x', "line 2: this is not one whole JSON object"),
        ("1,2,3", "header"),
        ("PK\3\4", "Save the sheet as CSV"),
        ("", "empty"),
    ],
)
def test_a_bad_table_is_told_where_and_what_to_do(tmp_path, text, message):
    with pytest.raises(InputError, match=f"table.csv.*{re.escape(message)}"):
        read(tmp_path, text)


def test_a_header_may_give_the_hemisphere(tmp_path):
    frame = read_measurements(saved(tmp_path, "Lat (S),Lon (°W),bearing\n33.1,70.1,45")).frame
    assert (frame.latitude, frame.longitude) == (-33.1, -70.1)


def test_degrees_under_x_and_y_are_noticed_and_nameless_nodes_stay_apart(tmp_path, caplog):
    text = "X,Y,Azimuth\n-105.1,40.5,45\n-105.099,40.5,315"
    assert [each.node for each in read(tmp_path, text)] == ["-105.1/40.5", "-105.099/40.5"]
    assert "--crs EPSG:4326" in caplog.text
    assert read(tmp_path, text, crs="EPSG:4326")[1].east == pytest.approx(84.8, abs=0.1)


def test_a_path_in_a_grid_is_not_taken_for_site_metres(tmp_path):
    with pytest.raises(InputError, match=r"line 2.*from the origin"):
        read_path(saved(tmp_path, "time,Easting,Northing\n1,492000,4491000"), Frame(40, -105))


def test_bad_rows_are_all_reported_and_skipped_only_on_request(tmp_path, caplog):
    text = CLEAN + "c,x,0,1,2\nd,0,0,noon,2\n"
    with pytest.raises(InputError, match=r"(?s)line 4.*line 5.*--skip-bad-rows"):
        read(tmp_path, text)
    assert read(tmp_path, text, skip_bad_rows=True) == EXPECTED
    assert re.findall(r"line (\d)", caplog.text) == ["4", "5"]


def test_names_that_differ_only_in_case_are_pointed_out(tmp_path, caplog):
    read(tmp_path, "event,node,x,y,bearing\nfox,a,0,0,1\nFox,b,1,0,1")
    assert "'fox' and 'Fox' count as two events" in caplog.text


NUMBERS = st.floats(-1e6, 1e6)
ANGLES = st.floats(0, 360, exclude_max=True)
POSITIVE = st.floats(1e-6, 1e4)
TEXTS = st.text("ab=+-@'\",; é.01", min_size=1, max_size=6).filter(lambda text: text == text.strip())
COMMON = {"node": TEXTS, "time": st.floats(0, 2e9), "east": NUMBERS, "north": NUMBERS, "up": NUMBERS}
COMMON |= {"sigma": st.none() | POSITIVE, "event": st.none() | TEXTS}
OTHER_PEAKS = st.lists(st.tuples(ANGLES, POSITIVE), max_size=2).map(tuple)
MEASUREMENTS = st.one_of(
    st.builds(Bearing, **COMMON, bearing=ANGLES, mirror=st.none() | ANGLES, alternatives=OTHER_PEAKS, tone=POSITIVE),
    st.builds(Doppler, **COMMON, frequency=POSITIVE, line=st.none() | st.integers(0, 999)),
    st.builds(Arrival, **COMMON, snr=st.none() | NUMBERS, bearing=st.none() | ANGLES),
)


@given(st.lists(MEASUREMENTS, max_size=6), st.sampled_from(["csv", "jsonl"]))
def test_what_is_printed_reads_back_exactly(tmp_path_factory, measurements, ending):
    path = tmp_path_factory.getbasetemp() / f"printed.{ending}"
    write_records(measurements, None, path)
    assert read_measurements(path).measurements == measurements


@settings(max_examples=200)
@given(st.sampled_from([CLEAN, COLLARS, GPX, '{"node": "a", "lat": 1, "lon": 2, "time": 3}']), st.data())
def test_a_damaged_table_is_read_or_refused(tmp_path_factory, text, data):
    pieces = st.sampled_from(["", '"', ",", "\n", "\0", "9" * 400, "-", ":", "e999", "nan", "{", "<", "²", "/", "."])
    for _ in range(data.draw(st.integers(1, 3))):
        at = data.draw(st.integers(0, len(text)))
        text = text[:at] + data.draw(pieces) + text[at + data.draw(st.integers(0, 3)) :]
    path = saved(tmp_path_factory.getbasetemp(), text)
    with contextlib.suppress(InputError):
        for one in read_measurements(path, {"frequency": ""}).measurements:
            assert {"east", "north", "up"} <= as_dict(one).keys()
    with contextlib.suppress(InputError):
        assert np.isfinite(read_path(path, Frame(40, -105)).positions).all()


@given(st.datetimes(datetime(1971, 1, 1), datetime(2100, 1, 1)), st.integers(-48, 56))  # noqa: DTZ001
def test_times_in_any_zone(moment, quarters):
    moment = moment.replace(tzinfo=timezone(timedelta(minutes=15 * quarters)))
    for style in ("%Y-%m-%dT%H:%M:%S.%f%z", "%d.%m.%Y %H:%M:%S,%f %Z", "%B %d, %Y %I:%M:%S.%f %p %z"):
        assert parse_time(moment.strftime(style)) == pytest.approx(moment.timestamp(), abs=1e-5)


def test_a_gpx_track(tmp_path):
    path = read_path(saved(tmp_path, GPX, "utf-16"), Frame(40, -105, 1500))
    assert path.times.tolist() == [EPOCH, EPOCH + 10]
    assert path.positions == pytest.approx(np.array([[0, 0, 10], [0, 111.035, 10]]), abs=1e-3)
    np.testing.assert_equal(path.headings, [90, np.nan])


def test_a_cut_gpx_is_read_as_far_as_it_goes(tmp_path, caplog):
    assert len(read_path(saved(tmp_path, GPX[:-70]), Frame(40, -105)).times) == 1
    assert "cut short" in caplog.text


def test_a_path_in_degrees_needs_a_site_on_the_globe(tmp_path):
    with pytest.raises(InputError, match=r"line 4.*Add origin"):
        read_path(saved(tmp_path, GPX), None)


def test_a_table_of_truth_keeps_its_sources(tmp_path):
    path = read_path(saved(tmp_path, "time,source,east,north\n2,car,5,6\n1,van,3,4\n3,car,,\n"), None)
    assert (path.sources, path.positions.tolist()) == (("van", "car"), [[3, 4, 0], [5, 6, 0]])


def test_spaces_round_a_json_text_do_not_count(tmp_path):
    assert read(tmp_path, '{"kind": " arrival ", "node": "a ", "x": 0, "y": 0, "time": 1}')[0].node == "a"


def test_an_absurd_height_is_refused_by_line(tmp_path):
    (tmp_path / "t.csv").write_text("node,east,north,up,time\na,0,0,1e300,5\n")
    with pytest.raises(InputError, match=r"line 2.*no height on Earth"):
        read_measurements(tmp_path / "t.csv")
