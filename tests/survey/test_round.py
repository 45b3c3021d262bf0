"""An analyst's whole round, as docs/analyst.md has it."""

import json
import os
import re
import shutil
import subprocess

import numpy as np
import pandas
import pytest

from tests.helpers import write_tiff
from tests.scenes import UTM, counts, sea, utm_moved

geopandas = pytest.importorskip("geopandas")
shapely = pytest.importorskip("shapely")

SHAPE = (256, 256)


def write_scene(path, number):
    """Six ships, and six fish cages, which are square and which ``ships`` takes for ships. Return the ships' boxes."""
    cells = np.random.default_rng(number).permutation([(x, y) for x in range(32, 256, 64) for y in range(32, 256, 64)])
    power = sea(cells[:6], shape=SHAPE, seed=number)
    for x, y in cells[6:12]:
        power[y - 3 : y + 3, x - 3 : x + 3] = 0.3
    write_tiff(path, counts(power), **utm_moved(5000 * number))
    east, north = 500_000 + 5000 * number + 10 * cells[:6, 0], 5_700_000 - 10 * cells[:6, 1]
    return list(shapely.box(east - 20, north - 50, east + 20, north + 50))


@pytest.mark.slow
def test_detect_edit_score_fine_tune_and_score_better(cli, train, tmp_path):
    ships = [box for number in range(3) for box in write_scene(tmp_path / f"corrected/{number}.tif", number)]
    new_ships = [box for number in (3, 4) for box in write_scene(tmp_path / f"new/{number}.tif", number)]
    geopandas.GeoDataFrame(geometry=new_ships, crs=UTM["crs"]).to_file("truth.gpkg")

    def f1(model):
        cli("detect", model, "new", "-o", "found.gpkg")
        return json.loads(cli("score", "found.gpkg", "truth.gpkg").out)["f1"]

    cli("detect", "ships", "corrected", "-o", "corrected/ships.gpkg")
    layer = geopandas.read_file("corrected/ships.gpkg").to_crs(UTM["crs"])
    kept = layer[layer.intersects(shapely.MultiPolygon(ships))][1:]
    drawn = [box for box in ships if not kept.intersects(box).any()]
    pandas.concat([kept, geopandas.GeoDataFrame(geometry=drawn, crs=UTM["crs"])]).to_file("corrected/ships.gpkg")

    before = f1("ships")
    train(
        "experiment=dense",
        "data.root=corrected",
        "detector.start=ships",
        "trainer.max_epochs=2",
        "trainer.batch_size=8",
    )
    assert f1("run") > before + 0.1


TRY_THE_PAGE = """<script>
const rowsAndMarks = [...document.querySelectorAll("tr[data-kind], .marked a")];
const shown = () => rowsAndMarks.filter((each) => each.offsetParent).length;
const form = document.querySelector("form");
const counts = [shown()];
const type = (field, value) => { field.value = value; field.dispatchEvent(new Event("input", { bubbles: true })); };
form.querySelector("[value=fixed]").click();
counts.push(shown());
type(form.elements.shortest, 150);
counts.push(shown());
type(form.elements.shortest, "");
type(form.elements.lowest, 99);
counts.push(shown());
const links = [...document.links].filter((link) => document.getElementById(link.hash.slice(1))).length;
document.title = JSON.stringify([counts, links]);
</script>"""


@pytest.fixture
def report(cli, tmp_path):
    """Two dates with a turbine, a ship that reports, a long dark one, and one that reports and is not seen."""
    power = sea([(40, 50), (200, 130)])
    power[170:200, 98:102] = 1
    write_tiff(tmp_path / "in/20240101T055000.tif", counts(power), **UTM)
    write_tiff(tmp_path / "in/20240113T055000.tif", counts(sea([(40, 50)])), **UTM)
    rows = [
        "mmsi,timestamp,lon,lat",
        "111,2024-01-01 05:50:00,3.02878,51.43949",
        "222,2024-01-01 05:50:00,3.035,51.449",
    ]
    (tmp_path / "ais.csv").write_text("\n".join(rows))
    cli("cfar", "in", "--ais", "ais.csv", "--report", "report.html")
    return tmp_path / "report.html"


def test_the_report_tells_the_kinds_apart_and_opens_no_connection(report):
    page = report.read_text()
    assert sorted(re.findall(r'data-kind="(\w+)"', page)) == ["dark", "fixed", "fixed", "matched"]
    assert len(set(re.findall(r"color:(#\w+)\"></a>", page))) == 3
    assert "<td>222</td>" in page
    assert {address[:1] for address in re.findall(r'(?:src|href)="(?:data(?=:))?([^"]*)', page)} == {":", "#"}


@pytest.mark.skipif(not shutil.which("chromium"), reason="needs Chromium")
def test_the_reports_filters_and_links_in_a_browser(report, tmp_path):
    report.write_text(report.read_text().replace("</body>", f"{TRY_THE_PAGE}</body>"))
    quiet = ["background-networking", "component-update", "sync", "gpu", "quic"]
    flags = [
        "--headless",
        "--no-first-run",
        f"--user-data-dir={tmp_path}/browser",
        *(f"--disable-{each}" for each in quiet),
    ]
    flags += ["--no-sandbox"] * (os.geteuid() == 0)
    page = subprocess.run(
        ["chromium", *flags, "--dump-dom", report.as_uri()], capture_output=True, text=True, timeout=120
    )
    assert json.loads(re.search("<title>(.*?)</title>", page.stdout)[1]) == [[8, 4, 2, 0], 8]
