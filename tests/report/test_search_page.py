"""The report of a search: what its file says, and how it behaves in Chromium."""

import hashlib
import html
import json
import re
from pathlib import Path

import numpy as np
import pytest

import sartorch
from sartorch.detect import Cascade, SceneCFAR
from sartorch.io.models.model_file import model_path
from sartorch.report.provenance import short_names
from tests.helpers import write_png, write_tiff
from tests.scenes import SHIPS, UTM, counts, sea

MARKUP = "</SCRIPT><B>R&D"
LOST = "244000222,2024-01-01 05:50:00,LOST,,"


def words_of(report):
    """The text that the page shows without its scripts."""
    bare = re.sub(r"<(script|style).*?</\1>|<[^>]*>", " ", report.read_text(), flags=re.DOTALL)
    return " ".join(html.unescape(bare).split())


def data_of(report):
    return json.loads(re.search(r'id="data">(.*?)</script>', report.read_text())[1])


@pytest.fixture(scope="module")
def stack(tmp_path_factory):
    """Two dates with a turbine, a ship that reports, a long dark one, and one that reports and is not seen.

    The files have south at the top, as some products do.
    """
    pyproj = pytest.importorskip("pyproj")
    folder = tmp_path_factory.mktemp("private")
    grid = UTM | {"transform": (10, 0, 500_000, 0, 10, 5_700_000)}
    power = sea([(40, 50), (200, 130)])
    power[170:200, 98:102] = 1
    write_tiff(folder / "in/20240101T055000.tif", counts(power), **grid)
    write_tiff(folder / "in/20240113T055000.tif", counts(sea([(40, 50)])), **grid)
    to_degrees = pyproj.Transformer.from_crs(32631, 4326, always_xy=True).transform
    rows = ["mmsi,timestamp,name,shiptype,imo,lon,lat"]
    for ship, x, y in [(f"244000111,2024-01-01 05:49:30,{MARKUP},70,9074729", 200, 130), (LOST, 250, 20)]:
        rows.append("{},{},{}".format(ship, *to_degrees(500_000 + 10 * x, 5_700_000 + 10 * y)))
    (folder / "ais.csv").write_text("\n".join(rows))
    sartorch.find_targets(folder / "in", "cfar", ais=folder / "ais.csv", report=folder / "report.html")
    return folder / "report.html"


def test_the_report_names_the_model_its_threshold_and_its_caveats_and_no_folder(tmp_path):
    folder = tmp_path / "secret project"
    write_png(folder / "R&D.png", counts(sea()) // 3)
    np.save(folder / "power.npy", sea())
    (folder / "broken.tif").write_bytes(b"II*\0")
    mask = write_png(tmp_path / "secret masks/land.png", np.indices((240, 280))[1] < 70)
    model = folder / "mine.safetensors"
    model.write_bytes(model_path(Path("ships")).read_bytes())
    sartorch.find_targets(folder, model, mask=mask, report=tmp_path / "a.html")
    words = words_of(tmp_path / "a.html")
    for expected in (
        f"Model mine.safetensors Threshold 0.5, the model's own Version sartorch {sartorch.__version__}",
        hashlib.sha256(model.read_bytes()).hexdigest(),
        "mine.safetensors was trained on simulated data",
        "broken.tif: Not searched. Cannot read broken.tif",
        "power.npy: Its speckle shows that it is power",
        "R&D.png",
        "Mask land.png",
    ):
        assert expected in words
    page = (tmp_path / "a.html").read_text()
    assert "25% of the picture" in page
    assert "secret" not in page
    assert tmp_path.name not in page


@pytest.mark.parametrize(
    ("model", "threshold", "expected"),
    [
        (SceneCFAR(pfa=1e-5), None, "Model cfar Threshold a false alarm rate of 1e-05"),
        (Cascade(SceneCFAR()), None, "Model Cascade Threshold a false alarm rate of 1e-06"),
        ("cfar", 1000, "0 detections in 1 scene. Model cfar Threshold 1000, as given"),
    ],
)
def test_the_threshold_is_the_one_that_was_used(tmp_path, model, threshold, expected):
    sartorch.find_targets(counts(sea()), model, threshold=threshold, report=tmp_path / "a.html")
    assert expected in words_of(tmp_path / "a.html")
    assert "simulated" not in words_of(tmp_path / "a.html")


def test_a_scene_has_only_the_folders_that_tell_it_apart():
    names = {"/me/2023/a.tif": "2023/a.tif", "/me/2024/a.tif": "2024/a.tif", "/you/b.tif": "b.tif"}
    names["/me/S1.SAFE/manifest.safe"] = "S1.SAFE"
    assert short_names(names) == names


def test_the_summary_counts_by_kind_size_and_scene(stack):
    words = words_of(stack)
    assert "4 detections in 2 scenes, from 2024-01-01 to 2024-01-13. They are of 3 objects." in words
    assert re.search(r"By kind dark \D+ 1 matched \D+ 1 fixed \D+ 2 Reported by AIS, and not found: 1", words)
    assert "By size 100 to 150 m 3 150 to 200 m 0 200 to 300 m 0 300 to 400 m 1 By type in AIS Cargo 1" in words
    assert "dark matched fixed Arrived Left Not found Detections" in words
    assert "2024-01-01 05:50:00 1 1 1 0 2 1 3 20240113T055000.tif 2024-01-13 05:50:00 0 0 1 0 0 0 1" in words
    [lost] = data_of(stack)["unseen"]["rows"]
    assert lost["box"][:2] == pytest.approx([250, 20], abs=0.2)


def test_scenes_with_and_without_a_pixel_size_and_more_detections_than_pictures(tmp_path, monkeypatch):
    monkeypatch.setattr("sartorch.report.search.MOST_PICTURES", 2)
    scenes = [write_tiff(tmp_path / "map.tif", counts(sea()), **UTM), counts(sea(SHIPS[:1]))]
    sartorch.find_targets(scenes, "cfar", report=tmp_path / "a.html")
    assert "By size 100 to 150 m 3 10 to 25 px 1" in words_of(tmp_path / "a.html")
    found = data_of(tmp_path / "a.html")["found"]
    assert ["picture" in row for row in found["rows"]] == [True, True, False, True]
    assert {"3.01871", "100.0"} <= {cell for row in found["rows"] for cell in row["cells"]}


@pytest.fixture
def tab(browser):
    """A tab that fails the test if a script has an error, or the page asks for anything but itself."""
    faults = []
    with browser.new_context(viewport={"width": 1200, "height": 800}) as context:
        page = context.new_page()
        page.on("pageerror", lambda error: faults.append(error))
        page.on("console", lambda message: faults.append(message.text))  # where a refused connection is told
        page.on("request", lambda request: request.is_navigation_request() or faults.append(request.url))
        yield page
    assert not faults


def screen_pixels_of(tab, unit):
    """Read from the scale bar how long one unit is on the screen."""
    tab.evaluate("new Promise(requestAnimationFrame)")
    length, shown_unit = tab.inner_text(".scale").split()
    assert shown_unit == unit
    return tab.locator(".scale i").bounding_box()["width"] / float(length)


@pytest.mark.slow
def test_the_overview_has_north_up_and_a_true_scale_as_it_zooms_and_pans(tab, stack):
    tab.goto(stack.as_uri())
    tab.click("#summary [data-scene='0']")
    frame = tab.locator("canvas").bounding_box()
    metre = screen_pixels_of(tab, "m")
    assert metre == pytest.approx(frame["height"] / 2400, rel=0.01)

    # The matched ship is 600 m east and 100 m north of the middle. The dark one is 1000 m west and 550 m north of it.
    x, y = frame["x"] + frame["width"] / 2 + 600 * metre, frame["y"] + frame["height"] / 2 - 100 * metre
    tab.mouse.move(x, y)
    tab.mouse.wheel(0, -200)
    tab.mouse.click(x, y)
    assert screen_pixels_of(tab, "m") == pytest.approx(2 * metre, rel=0.01)
    assert f"Name {MARKUP} Type Cargo MMSI 244000111 IMO 9074729" in " ".join(tab.inner_text("#card").split())
    tab.mouse.down()
    tab.mouse.move(x + 150, y + 200)
    tab.mouse.up()
    tab.mouse.click(x + 150 - 2000 * metre, y + 200 - 1100 * metre)
    assert tab.inner_text("#card h3") == "dark"


@pytest.mark.slow
def test_the_list_filters_sorts_and_leads_to_other_dates(tab, stack):
    def kinds():
        return tab.locator("#found td:nth-child(2)").all_inner_texts()

    tab.goto(stack.as_uri())
    assert kinds()[0] == "dark"
    assert len(kinds()) == 4
    tab.click("#found button:text('Length')")
    assert kinds()[-1] == "dark"
    tab.fill("[name=longest]", "150")
    tab.select_option("[name=status]", "left")
    assert kinds() == ["matched"]
    tab.select_option("[name=status]", "")
    tab.get_by_label("matched").uncheck()
    assert kinds() == ["fixed", "fixed"]
    tab.click("#found tbody tr")
    tab.click("#card .dates button")
    assert tab.inner_text("#facts").startswith("2024-01-13")
    tab.fill("[name=words]", "lost")
    assert not kinds()
    assert "244000222" in tab.inner_text("#unseen")


@pytest.mark.slow
def test_a_long_list_is_shown_a_page_at_a_time_and_a_plain_scene_is_measured_in_pixels(tab, tmp_path):
    ships = [(x, y) for x in range(40, 600, 70) for y in range(40, 600, 70)]
    sartorch.find_targets(counts(sea(ships, shape=(600, 600))), "cfar", report=tmp_path / "a.html")
    tab.goto((tmp_path / "a.html").as_uri())
    assert screen_pixels_of(tab, "px") == pytest.approx(tab.locator("canvas").bounding_box()["height"] / 600, rel=0.01)
    tab.click("#found button:text('Next')")
    assert tab.inner_text("#found output") == "51 to 64 of 64"
    assert tab.locator("#found tbody tr").count() == 14
