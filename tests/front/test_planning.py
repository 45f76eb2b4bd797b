"""Plans, against the closed forms of simple layouts."""

import math
import re

import numpy as np
import pytest

from soundpost.planning import plan
from soundpost.planning.page import summary
from soundpost_common.errors import InputError
from soundpost_common.geodesy import Frame
from soundpost_common.records import Arrival
from soundpost_common.site import Node, Site
from soundpost_common.site.bearing import BearingSettings
from soundpost_common.site.zone import Zone
from soundpost_fusion.estimators.arrivals import locate_event
from soundpost_fusion.options import Options
from support.system import soundpost

TRIANGLE = ((0, 1, 0), (0.87, -0.5, 0), (-0.87, -0.5, 0))
DIAMOND = [(100, 0), (0, 100), (-100, 0), (0, -100)]


def site(places, detect="bearing", mics=TRIANGLE, **keys):
    nodes = [Node(id=f"n{k}", position=(*place, 0), detect=(detect,), mics=mics) for k, place in enumerate(places)]
    return Site(nodes=tuple(nodes), **keys)


def error_at(made, east, north):
    return made.coverages[0].error[abs(made.north - north).argmin(), abs(made.east - east).argmin()]


def test_two_bearings_give_the_classic_triangulation_error():
    made = plan(site([(-100, 0), (100, 0)]), bearing_sigma=2, max_range=200)
    near, far = math.hypot(60, 80), math.hypot(140, 80)
    crossing = math.atan2(60, 80) + math.atan2(140, 80)
    assert error_at(made, 40, 80) == pytest.approx(math.radians(2) * math.hypot(near, far) / math.sin(crossing))
    assert error_at(made, 30, 0) == math.inf  # on the line between them
    assert error_at(made, 120, 60) == math.inf  # out of one's hearing


def test_arrivals_in_the_middle_of_a_ring():
    made = plan(site(DIAMOND, "transient"), arrival_sigma=0.002)
    assert error_at(made, 0, 0) == pytest.approx(2 * 343 * 0.002 / math.sqrt(4))


def test_the_solver_reaches_the_bound_off_centre():
    places, source, random = [*DIAMOND, (80, 80), (-60, -90)], (120, 30), np.random.default_rng(5)
    errors = []
    for _ in range(120):
        times = [math.dist(place, source) / 343 + random.normal(0, 1e-3) for place in places]
        heard = zip(places, times, strict=True)
        arrivals = [Arrival(node=f"{x}{y}", east=x, north=y, time=time, sigma=1e-3) for (x, y), time in heard]
        errors.append(math.dist(locate_event(arrivals, Options()).position, source))
    bound = error_at(plan(site(places, "transient"), arrival_sigma=1e-3), *source)
    assert np.sqrt(np.mean(np.square(errors))) == pytest.approx(bound, rel=0.25)


def test_the_next_node_fills_the_gap_in_a_ring():
    middle = Zone(name="middle", polygon=((-5, -5), (5, -5), (5, 5), (-5, 5)))
    (coverage,) = plan(site(DIAMOND[:3], "transient", zones=(middle,))).coverages
    east, north = coverage.next_node
    assert north < -20
    assert abs(east) < 0.3 * abs(north)
    assert (coverage.next_error <= coverage.error * (1 + 1e-6)).all()


def test_one_more_node_cannot_help_a_single_microphone(tmp_path):
    made = plan(site([(0, 0)], "transient"))
    assert made.coverages[0].next_node is None
    made.write(tmp_path / "plan.html")
    assert "no source can be located" in (tmp_path / "plan.html").read_text()


def test_one_site_always_gives_the_same_page(tmp_path):
    made = plan(site([(0, 0)], "transient"))
    for name in ("first.html", "second.html"):
        made.write(tmp_path / name)
    assert (tmp_path / "first.html").read_bytes() == (tmp_path / "second.html").read_bytes()


def test_a_uniform_line_has_its_textbook_beam():
    line = tuple((0.0, 0.5 * k, 0.0) for k in range(16))
    (beam,) = plan(site([(0, 0)], mics=line, bearing=BearingSettings(band=(342.9, 343.1)))).beams
    assert beam.linear
    assert beam.width == pytest.approx(math.degrees(0.886 * 2 / 16), abs=1)
    assert beam.side_lobe == pytest.approx(-13.2, abs=0.2)


@pytest.mark.parametrize("keys", [{"bearing_sigma": 0}, {"max_range": math.nan}, {"arrival_sigma": -1}])
def test_bad_figures_are_refused(keys):
    with pytest.raises(InputError, match="positive"):
        plan(site(DIAMOND), **keys)


def test_the_command_writes_a_page_in_which_names_stay_text(tmp_path):
    nodes = "".join(
        f'[[node]]\nid = "$門{k}^$&"\nposition = {list(place)}\nmics = {[list(mic) for mic in TRIANGLE]}\n'
        for k, place in enumerate(DIAMOND)
    )
    (tmp_path / "site.toml").write_text(f'[site]\nname = "<b>Mill</b>"\n{nodes}', "utf-8")
    done = soundpost("plan", "site.toml", "--max-range", 300, cwd=tmp_path)
    assert "hearing 300 m" in done.stdout
    assert "one more node is position = [" in done.stdout
    assert "Warning" not in done.stderr
    page = (tmp_path / "plan.html").read_text("utf-8")
    assert "<h1>&lt;b&gt;Mill&lt;/b&gt;</h1>" in page
    assert page.count("<img") == 2


def test_the_next_node_of_a_site_on_the_globe_is_given_in_degrees():
    made = plan(site(DIAMOND[:3], frame=Frame(40, -105)))
    found = re.search(r"latitude = (\S+), longitude = (\S+)\.", " ".join(summary(made)))
    assert made.site.frame.to_metres(*map(float, found.groups())) == pytest.approx(made.coverages[0].next_node, abs=1)


@pytest.mark.filterwarnings("error:constrained_layout")
def test_long_names_leave_room_for_the_map_and_a_page_replaces_no_site_file(tmp_path):
    nodes = [node.model_copy(update={"id": "W" * 60 + node.id}) for node in site(DIAMOND, "transient").nodes]
    made = plan(Site(nodes=tuple(nodes)))
    made.write(tmp_path / "plan.html")
    with pytest.raises(InputError, match="is HTML"):
        made.write(tmp_path / "site.toml")
    assert [path.name for path in tmp_path.iterdir()] == ["plan.html"]
