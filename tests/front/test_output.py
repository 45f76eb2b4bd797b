"""The four output formats, and files that a failure must not destroy."""

import csv
import json
import math
import subprocess
import sys
from dataclasses import fields
from pathlib import Path

import pytest

from soundpost.output import write_records
from soundpost_common.errors import InputError
from soundpost_common.geodesy import Frame
from soundpost_common.records import ESTIMATE_KINDS, MEASUREMENT_KINDS, Bias, Enter, Fix, Track, as_dict
from support.system import program

PLACE = {"east": 100.0, "north": -50.0, "cov": ((4.0, 0.0), (0.0, 1.0)), "method": "auto", "nodes": ("a", "b")}
RECORDS = [
    Track(time=1_780_000_000.5, track=3, v_east=3.0, v_north=-4.0, rejected=("c",), **PLACE),
    Fix(event="=SUM(A1)\x1b[2J", **PLACE),
    Bias(node="-a", bearing=-1.5, bearing_sigma=0.1),
    Enter(time=1_780_000_001.0, zone="yard", track=3),
]


def test_json_lines_hold_no_nan(capsys):
    write_records([*RECORDS, {"kind": "fix", "up": math.nan, "cov": [[math.inf]]}], "jsonl", None)
    lines = [json.loads(line) for line in capsys.readouterr().out.splitlines()]
    assert lines == [*map(as_dict, RECORDS), {"kind": "fix"}]


def test_csv_holds_mixed_kinds_and_no_formula(tmp_path):
    assert write_records(RECORDS, None, tmp_path / "out.CSV") == 4
    with (tmp_path / "out.CSV").open(newline="") as file:
        track, fix, bias, enter = csv.DictReader(file)
    assert (track["north"], json.loads(track["cov"]), enter["zone"]) == ("-50.0", [[4, 0], [0, 1]], "yard")
    assert (fix["event"][:5], bias["node"], bias["bearing"], bias["east"]) == ("'=SUM", "'-a", "-1.5", "")


def test_the_table_is_printed_as_records_come(capsys):
    def records():
        yield RECORDS[0]
        header, row = capsys.readouterr().out.splitlines()
        assert row.split()[:6] == ["track", "1780000000.500", "3", "100.0", "-50.0", "4.9"]
        assert row.endswith("5.0 m/s, course 143, 2 nodes, rejected c")
        assert header.index("north") + 5 == row.index("-50.0") + 5
        yield from RECORDS[1:]

    write_records(records(), None, None)
    rest = capsys.readouterr().out
    assert "zone yard" in rest
    assert "\x1b" not in rest


@pytest.mark.parametrize(
    ("frame", "system", "point"),
    [(Frame(0, 30), "WGS 84", "POINT (30.000898"), (None, "Site metres", "POINT (100 -50)")],
)
def test_gdal_opens_the_geojson(tmp_path, frame, system, point):
    write_records(RECORDS, None, tmp_path / "out.geojson", frame)
    command = [program("ogrinfo", "gdal-bin"), "-ro", "-al", tmp_path / "out.geojson"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    assert not done.stderr
    for expected in ("Feature Count: 4", f'["{system}"', point, "datetime (DateTime) = 2026/05/28 20:26:40.500"):
        assert expected in done.stdout


def test_no_records_make_a_valid_file(tmp_path):
    write_records([], None, tmp_path / "out.geojson")
    assert json.loads((tmp_path / "out.geojson").read_text())["features"] == []


@pytest.mark.parametrize("ending", ["csv", "jsonl", "geojson", "txt"])
@pytest.mark.parametrize("count", [0, 1])
def test_a_failure_keeps_the_old_file_and_what_was_written(tmp_path, ending, count):
    def records():
        yield from RECORDS[:count]
        raise KeyboardInterrupt

    out = tmp_path / f"out.{ending}"
    out.write_text("last night")
    with pytest.raises(KeyboardInterrupt):
        write_records(records(), None, out)
    assert out.read_text() == "last night"
    assert ["track" in path.read_text() for path in tmp_path.glob("*.partial")] == [True] * count


def test_a_bad_destination_is_found_before_the_work_begins(tmp_path):
    records = iter(RECORDS)
    for out in (tmp_path, tmp_path / "absent" / "out.csv"):
        with pytest.raises(InputError, match="folder"):
            write_records(records, None, out)
    assert list(records) == RECORDS


def test_a_closed_pipe_ends_the_output_quietly():
    code = "import itertools, soundpost.output as o; o.write_records(itertools.repeat({'kind': 'fix'}), 'jsonl')"
    with subprocess.Popen([sys.executable, "-c", code], stdout=subprocess.PIPE, stderr=subprocess.PIPE) as process:
        process.stdout.readline()
        process.stdout.close()
        assert (process.stderr.read(), process.wait()) == (b"", 0)


def test_every_kind_and_field_is_documented():
    manual = (Path(__file__).parents[2] / "docs" / "outputs.md").read_text(encoding="utf-8")
    kinds = {**ESTIMATE_KINDS, **MEASUREMENT_KINDS}
    names = {*kinds, *(field.name for cls in kinds.values() for field in fields(cls))}
    assert {name for name in names if f"`{name}`" not in manual} == set()


def test_an_ending_that_promises_another_format_is_refused(tmp_path):
    with pytest.raises(InputError, match="--format"):
        write_records([], out=tmp_path / "tracks.kml")
    assert not list(tmp_path.iterdir())
    assert write_records([{"kind": "fix"}], "csv", tmp_path / "tracks.dat") == 1
