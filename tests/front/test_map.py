"""The live map, in real Chromium."""

import io
import math
import re
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import numpy as np
import pytest
from matplotlib.image import imread, imsave
from playwright.sync_api import expect

from soundpost_common.geodesy import Frame
from soundpost_common.records import Enter, Event, Flyby, Pass
from support.browser import chromium, watched_page
from support.station import LOCATED, T0, drive, running_station

expect.set_options(timeout=60_000)
MARKUP = "<img src=x onerror=alert(1)>"
RAY_TEAL, NODE_GREEN = (13, 148, 136, 12), (21, 128, 61, 12)  # red, green, blue, and how far off a pixel may be
REJECTED_RED = (220, 38, 38, 100)  # this ray lies on a grid line, which pales it


@pytest.fixture(scope="module")
def browser():
    with chromium() as browser:
        yield browser


@pytest.fixture
def page(browser):
    with watched_page(browser) as page:
        yield page


def painted(page, colour):
    """The (x, y) of the canvas pixels that have this colour, and are not faint."""
    script = """([r, g, b, tolerance]) => {
        const canvas = document.querySelector("canvas"), found = [];
        const { data } = canvas.getContext("2d").getImageData(0, 0, canvas.width, canvas.height);
        for (let k = 0; k < data.length; k += 4) {
            if (data[k + 3] > 120 && Math.hypot(data[k] - r, data[k + 1] - g, data[k + 2] - b) < tolerance) {
                found.push([k / 4 % canvas.width, Math.floor(k / 4 / canvas.width)]);
            }
        }
        return found;
    }"""
    return np.array(page.evaluate(script, colour)).reshape(-1, 2)


def test_the_map_shows_what_happens_and_asks_nobody_else(page, tmp_path):
    with running_station(tmp_path) as station:
        page.goto(station.address)
        expect(page.locator("#link")).to_have_text("Live")
        expect(page.locator(".leaflet-control-scale-line")).to_have_text(re.compile(r"\d+ m"))
        nodes = painted(page, NODE_GREEN)
        (left, top), (right, bottom) = nodes.min(0) + 7, nodes.max(0) - 7
        assert (right - left) / (bottom - top) == pytest.approx(200 / 150, abs=0.02)

        station.publish(drive(range(16)))
        expect(page.locator("#sources")).to_contain_text("Track 136 km/hE 90°")
        rejected, used = painted(page, REJECTED_RED), painted(page, RAY_TEAL)
        assert abs(rejected[:, 1] - top).max() < 3
        assert rejected[:, 0].max() < (left + right) / 2
        assert len(used) > len(rejected) > 20

        box = page.locator("#map").bounding_box()
        page.mouse.click(box["x"] + left + 0.75 * (right - left), box["y"] + top + 2 / 3 * (bottom - top))
        expect(page.locator(".leaflet-popup")).to_contain_text("50.0, 0.0 m")
        long_axis = math.sqrt(5.991 * np.linalg.eigvalsh(LOCATED["cov"])[1])
        expect(page.locator(".leaflet-popup")).to_contain_text(f"±{long_axis:.0f} m")

        station.health["mill"] = {"state": "unwell", "problems": ("Channel 2 is dead.",)}
        station.problems.append("The disk is full.")
        expect(page.locator("#nodes li").first).to_contain_text(re.compile("millunwell.*Channel 2 is dead"))
        expect(page.locator("#alerts")).to_have_text("The disk is full.")

        motion = {"speed": 15, "course": 0, "curvature": 0.01, "frequency": 50}
        station.publish(
            [
                Event(time=T0 + 16, east=20.0, north=30.0, mirror=(20.0, -30.0), **LOCATED),
                Pass(time=T0 + 17, east=-40.0, north=30.0, **motion, **LOCATED),
                Flyby(time=T0 + 18, node="barn", speed=10, distance=25, frequency=50),
            ]
        )
        expect(page.locator("#recent .title")).to_have_text(["Flyby at barn", "Pass", "Event"])
        assert all(address.startswith((station.address, "data:")) for address in page.asked)


def test_the_slider_plays_the_store_back_and_skips_quiet_hours(page, tmp_path):
    with running_station(tmp_path) as station:
        station.publish(drive(range(20)) + drive(range(7200, 7220), 2) + drive(range(20000, 20020), 3))
        page.goto(station.address)
        expect(page.locator("#sources")).to_contain_text("Track 3")
        page.locator("#slider").fill(str(T0 + 5))
        expect(page.locator("#sources")).to_contain_text("Track 1")
        expect(page.locator("#clock")).to_have_text("20:26:45")
        expect(page.locator("#link")).to_have_text("Playback")
        assert len(painted(page, REJECTED_RED))
        page.locator("#slider").press("ArrowRight")
        expect(page.locator("#clock")).to_have_text("20:26:46")
        page.locator("#slider").fill(str(T0 + 900))
        expect(page.locator("#sources li")).to_have_count(0)
        page.locator("#play").click()
        expect(page.locator("#sources")).to_contain_text("Track 2")
        page.locator("#live").click()
        expect(page.locator("#sources")).to_contain_text("Track 3")


def test_it_reconnects_and_fills_in_what_it_missed(page, tmp_path):
    with running_station(tmp_path) as station:
        page.goto(station.address)
        expect(page.locator("#link")).to_have_text("Live")
        station.stop()
        expect(page.locator("#link")).to_have_text("Reconnecting")
        station.publish([Event(time=T0, east=0.0, north=0.0, **LOCATED)])
        station.start()
        expect(page.locator("#link")).to_have_text("Live")
        expect(page.locator("#recent")).to_contain_text("Event")


def test_on_a_phone_everything_fits_and_names_stay_text(browser, tmp_path):
    tables = f'[site]\nname = "{MARKUP * 3}"\n[[zone]]\nname = "{MARKUP}"\npolygon = [[0, 0], [9, 0], [0, 9]]'
    phone = {"viewport": {"width": 360, "height": 700}, "is_mobile": True, "has_touch": True}
    with running_station(tmp_path, tables) as station, watched_page(browser, **phone) as page:
        station.health["gate"] = {"state": "silent", "problems": (MARKUP,)}
        station.publish([*drive([0]), Enter(time=T0, zone=MARKUP, track=1)])
        page.goto(station.address)
        expect(page.locator("#recent")).to_contain_text(f"entered {MARKUP}")
        page.locator("nav [data-tab=nodes]").tap()
        page.locator("#nodes button").first.tap()
        expect(page.locator(".leaflet-popup")).to_contain_text(MARKUP)
        expect(page.locator("h1")).to_have_text(MARKUP * 3)
        assert page.locator("img").count() == 0
        for part in ("#map", "#slider", "#live", "#link", "aside"):
            box = page.locator(part).bounding_box()
            assert max(box["x"] + box["width"] - 360, box["y"] + box["height"] - 700) < 0.5
        assert page.locator("#map").bounding_box()["height"] > 330


def test_tiles_come_from_the_configured_server_and_lie_under_the_site(page, tmp_path):
    tile, asked = io.BytesIO(), []
    imsave(tile, np.full((256, 256, 3), (0, 0, 255), np.uint8), format="png")

    class Tiles(BaseHTTPRequestHandler):
        def do_GET(self):
            asked.append(tuple(map(int, re.findall(r"\d+", self.path))))
            self.send_response(200)
            self.end_headers()
            self.wfile.write(tile.getvalue())

    with ThreadingHTTPServer(("127.0.0.1", 0), Tiles) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        tiles = f"http://127.0.0.1:{server.server_port}/{{z}}/{{x}}/{{y}}.png"
        tables = f'[site]\norigin = [-52.3, 169.1]\n[map]\ntiles = "{tiles}"\nattribution = "{MARKUP}"'
        with running_station(tmp_path, tables) as station:
            page.goto(station.address)
            expect(page.locator(".leaflet-control-attribution")).to_have_text(MARKUP)
            expect(page.locator(".leaflet-tile-loaded").first).to_be_visible()
            expect(page.locator(".leaflet-tile:not(.leaflet-tile-loaded)")).to_have_count(0)
            script = "async () => (await import('./static/view.js')).toGlobe([-52.3, 169.1], 7000, -7000)"
            assert math.dist(Frame(-52.3, 169.1).to_metres(*page.evaluate(script)), (7000, -7000)) < 0.1
            picture = imread(io.BytesIO(page.locator("#map").screenshot()))
        server.shutdown()
    zoom = asked[0][0]
    column, row = (169.1 + 180) / 360, (1 - math.asinh(math.tan(math.radians(-52.3))) / math.pi) / 2
    assert (zoom, int(column * 2**zoom), int(row * 2**zoom)) in asked
    assert np.median(picture[..., 2] - picture[..., 0]) > 0.1
