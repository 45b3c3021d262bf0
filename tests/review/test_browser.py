"""The page in Chromium, which must be on the PATH."""

from contextlib import closing, contextmanager
from http.server import BaseHTTPRequestHandler, HTTPServer
from threading import Thread
from types import SimpleNamespace

import pandas as pd
import pytest

from sartorch.data import read_chips
from sartorch.review.chips import ChipFolder
from sartorch.review.detections import DetectionTable

playwright = pytest.importorskip("playwright.sync_api")
server = pytest.importorskip("sartorch.review.server", exc_type=ModuleNotFoundError)
expect = playwright.expect

pytestmark = pytest.mark.slow


@pytest.fixture
def site(browser, pool):
    with visiting(browser, ChipFolder(pool)) as opened:
        yield opened


@contextmanager
def visiting(browser, subject):
    """Opens tabs, and fails the test if one has an error in a script or asks another host for anything."""
    faults = []
    with closing(subject), server.listen(0) as listener, server.serving(subject, listener) as address:
        origin = address.partition("?")[0]

        def tab():
            page = context.new_page()
            page.on("pageerror", lambda error: faults.append(error))
            page.on("request", lambda request: request.url.startswith(origin) or faults.append(request.url))
            page.goto(address)
            return page

        with browser.new_context() as context:
            yield SimpleNamespace(tab=tab, address=address, context=context)
    assert not faults


def press(page, key):
    """Press a key once a chip can be seen, and return that chip's name."""
    expect(page.locator("#picture img").first).to_have_js_property("naturalWidth", 64)
    name = page.inner_text("#name")
    page.keyboard.press(key)
    return name


def type_name(page, name):
    page.fill("#naming-text", name)
    page.keyboard.press("Enter")
    expect(page.locator("#naming")).to_be_hidden()


def saved(page, pool):
    expect(page.locator("#saved")).to_have_text("All saved")
    return {chip.name: chip.label for chip in read_chips(pool).labelled}


def test_keys_name_answer_skip_undo_and_rename(site, pool):
    page = site.tab()
    markup = "=<img src=x onerror=alert(1)>"
    first = press(page, "Enter")
    type_name(page, markup)
    second = press(page, "n")
    type_name(page, "truck")
    skipped = press(page, "Space")
    mistaken = press(page, "1")
    assert saved(page, pool) == {first: markup, second: "truck", mistaken: markup}
    expect(page.locator(".choice .text")).to_have_text([markup, "truck"])

    page.keyboard.press("z")
    assert press(page, "2") == mistaken != skipped
    expect(page.locator(".choice .count")).to_have_text(["1", "2"])
    page.get_by_label("Rename truck").click()
    type_name(page, "lorry")
    assert saved(page, pool) == {first: markup, second: "lorry", mistaken: "lorry"}
    page.reload()
    expect(page.locator(".choice")).to_have_count(2)
    for _ in range(3):
        page.keyboard.press("z")
    assert saved(page, pool) == {first: markup, second: "truck"}
    suggested = page.inner_text("#accept .text")
    assert press(page, "Enter") == skipped
    assert saved(page, pool) == {first: markup, second: "truck", skipped: suggested}


def test_keys_do_not_wait_for_the_server_and_no_answer_is_lost(site, pool):
    table = pool / "chips.csv"
    table.write_text("path,label\n00.png,tank\n")
    page, other = site.tab(), site.tab()
    expect(page.locator(".choice")).to_have_count(1)
    held = []
    page.route("**/api/answer*", lambda route: held.append(route), times=1)
    names = [press(page, "1") for _ in range(4)]
    expect(page.locator("#saved")).to_have_text("Saving")

    table.write_text("half saved")
    held[0].continue_()
    expect(page.locator("#saved")).to_have_text("4 not saved")
    expect(page.locator("#problem")).to_contain_text("needs a header")
    table.write_text("path,label,note\n00.png,truck,by hand\n")
    assert saved(page, pool) == {"00.png": "truck"} | dict.fromkeys(names, "tank")
    expect(other.locator("#progress")).to_have_text("5 of 24 labelled")


def test_a_point_of_the_map_opens_its_chip(site, pool):
    page = site.tab()
    first = press(page, "m")
    ring = page.locator(".map > i")
    expect(ring).to_be_visible()
    page.keyboard.press("Space")
    page.keyboard.press("m")
    second = press(page, "Space")
    assert second == first  # no key acts on a chip that the map hides
    expect(page.locator("#name")).not_to_have_text(first)
    third, place = page.inner_text("#name"), ring.bounding_box()
    page.keyboard.press("z")
    expect(page.locator("#name")).to_have_text(first)
    page.mouse.click(place["x"] + place["width"] / 2, place["y"] + place["height"] / 2)
    expect(page.locator("#name")).to_have_text(third)


TRESPASS = """async (address) => {
  const at = (path) => address.replace("/?", `/${path}?`);
  const post = (name, body) => fetch(at(`api/${name}`), {method: "POST", mode: "no-cors", body: JSON.stringify(body)});
  const picture = Object.assign(new Image(), {src: at("picture/balanced/0")});
  const reads = await Promise.allSettled([picture.decode(), fetch(at("marks"))]);
  await post("add", {name: "x"}).catch(() => {});
  await post("answer", {action: "1", item: 0, label: "x"}).catch(() => {});
  return reads.map((each) => each.status);
}"""


def test_another_site_can_neither_read_nor_answer_even_with_the_token(site, pool):
    page = site.context.new_page()
    with HTTPServer(("127.0.0.1", 0), BaseHTTPRequestHandler) as neighbour:  # its error page will do for a site
        Thread(target=neighbour.handle_request).start()
        page.goto(f"http://127.0.0.1:{neighbour.server_port}/")
    assert page.evaluate(TRESPASS, site.address) == ["rejected", "rejected"]
    assert not (pool / "chips.csv").exists()


def test_detections_get_verdicts_and_a_missed_target_is_marked_and_unmarked(browser, search):
    path = search("found.csv", georeferenced=False)

    def table(rows):
        expect(page.locator("#progress")).to_contain_text(f"of {rows} labelled")
        expect(page.locator("#saved")).to_have_text("All saved")
        return pd.read_csv(path).dropna(subset="verdict")

    with visiting(browser, DetectionTable(path, scale="amplitude")) as site:
        page = site.tab()
        expect(page.locator(".pane.around img")).to_have_js_property("naturalWidth", 384)
        name = press(page, "2")
        [judged] = table(6).itertuples()
        assert (name, judged.verdict) == (f"sea.npy at x {judged.x:.0f}, y {judged.y:.0f}", "clutter")

        expect(page.locator(".map")).to_have_attribute("aria-busy", "false")
        page.keyboard.press("m")
        page.get_by_text("Mark missed targets").click()
        page.get_by_title("Show it all").click()
        canvas = page.locator(".map canvas")
        size = canvas.bounding_box()
        scale = min(size["width"] / 600, size["height"] / 400)
        place = {"x": size["width"] / 2 + (500.5 - 300) * scale, "y": size["height"] / 2 + (80.5 - 200) * scale}
        canvas.click(position=place)
        assert table(7)[["x", "y"]].iloc[-1].tolist() == pytest.approx([500.5, 80.5], abs=1)
        expect(page.locator("option")).to_have_text("sea.npy (7)")
        canvas.click(position=place, button="right")
        assert len(table(6)) == 1
        page.keyboard.press("z")
        assert table(7)["verdict"].tolist() == ["clutter", "target"]
