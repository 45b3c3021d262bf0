"""Verdicts and marks on a search's result. GDAL and pandas read back what the page wrote."""

import numpy as np
import pandas as pd
import pytest

import sartorch
from sartorch.errors import InputError
from sartorch.review.answers import UnusableTableError
from sartorch.review.detections import DetectionTable
from sartorch.review.session import Session


@pytest.fixture
def review():
    """Starts a session on a table, as `sartorch label` does."""
    subjects = []

    def start(path):
        subjects.append(DetectionTable(path, scale="amplitude"))
        return Session(subjects[-1])

    yield start
    for subject in subjects:
        subject.close()


def read(path):
    return pd.read_csv(path) if path.suffix == ".csv" else pytest.importorskip("geopandas").read_file(path, layer=0)


def verdicts(path):
    return read(path)["verdict"].fillna("").tolist()


@pytest.mark.parametrize("ending", ["csv", "gpkg", "geojson", "shp"])
def test_verdicts_and_marks_go_into_the_file_and_all_else_stays(search, review, ending):
    path = search(f"found.{ending}")
    before = read(path)
    session, other = review(path), review(path)
    long_name = session.add("Fähre " * 10 + "X")["name"]
    session.answer("a", 0, "clutter")
    other.answer("b", 2, "target")
    session.answer("c", 5, long_name)
    assert verdicts(path) == ["clutter", "", "target", "", "", long_name]
    pd.testing.assert_frame_equal(read(path).drop(columns="verdict"), before)
    with pytest.raises(InputError, match="has been edited"):
        sartorch.find_targets(path.with_name("sea.tif"), "cfar", output=path, scale="amplitude")

    for action, column in (("d", 300), ("e", 500)):
        session.answer(action, session.subject.place(0, column, 80), "target")
    session.undo("d")
    assert session.state([], [])["total"] == 7
    mark = read(path).iloc[-1]
    assert (len(read(path)), mark.x, mark.y, mark.verdict, mark.image) == (7, 500.5, 80.5, "target", before.image[0])
    assert pd.isna(mark.score)
    place = (
        pytest.importorskip("pyproj").Transformer.from_crs(32633, 4326, always_xy=True).transform(505_005, 3_999_195)
    )
    assert (mark.lon, mark.lat) == pytest.approx(place, abs=1e-6)
    if ending != "csv":
        assert mark.geometry.centroid.coords[0] == pytest.approx(place, abs=1e-6)

    later = review(path)
    later.answer("f", 6, "")
    pd.testing.assert_frame_equal(read(path).drop(columns="verdict"), before)
    later.undo("f")
    assert read(path).iloc[-1].equals(mark)


def test_a_geopackage_keeps_its_other_layers_and_its_crs_and_waits_for_a_gis(search, review):
    path = search("found.gpkg")
    found = read(path)
    found.to_crs(32633).to_file(path, layer="found")
    found[["geometry"]].to_file(path, layer="coast")
    session = review(path)
    session.answer("a", session.subject.place(0, 500, 80), "target")
    geopandas = pytest.importorskip("geopandas")
    assert geopandas.read_file(path, layer="coast").equals(found[["geometry"]])
    around = geopandas.read_file(path, layer="found", bbox=(505_000, 3_999_190, 505_010, 3_999_200))
    assert around["verdict"].tolist() == ["target"]
    journal = path.with_name("found.gpkg-wal")
    journal.touch()
    with pytest.raises(UnusableTableError, match="has it open"):
        session.answer("b", 0, "clutter")
    journal.unlink()
    session.answer("b", 0, "clutter")
    assert geopandas.read_file(path, layer="found")["verdict"][0] == "clutter"


def test_a_spreadsheets_table_is_sorted_and_cut_while_the_page_is_open(search, review):
    path = search("found.csv", georeferenced=False)
    table = read(path).assign(Verdict=["no", "", "", "", "", ""])
    session = review(path)
    table[:0:-1].to_csv(path, sep=";", decimal=",", index=False)
    session.answer("a", 1, "target")
    session.answer("b", session.subject.place(0, 500, 80), "target")
    with pytest.raises(InputError, match="no longer in"):
        session.answer("c", 0, "target")
    saved = pd.read_csv(path, sep=";", decimal=",").fillna({"Verdict": ""})
    assert list(saved) == list(table)
    assert saved["Verdict"].tolist() == ["", "", "", "", "target", "target"]
    assert saved["x"].tolist()[-2:] == [table.x[1], 500.5]


def test_names_with_a_meaning_of_their_own_keep_it(search, review):
    session = review(search("found.csv", georeferenced=False))
    assert session.add("False alarm") == {"name": "clutter", "slot": 1}
    with pytest.raises(InputError, match="no label"):
        session.add("unsure")
    with pytest.raises(InputError, match="keeps its name"):
        session.rename("a", "clutter", "sea")


def test_tiles_join_up_to_the_scene_and_no_other_is_served(search, review):
    path = search("found.csv", georeferenced=False)
    *_, tile = review(path).subject.pictures.values()
    whole = np.hstack([tile("peaks", 0, 0, 0, column) for column in (0, 1)])
    scene = np.load(path.with_name("sea.npy"))
    assert (np.diff(whole.ravel()[scene.ravel().argsort()].astype(int)) >= 0).all()
    assert whole[203, 45] == 255 > whole[100, 45] > 0
    assert [tile("balanced", 0, level, 0, 0).size for level in (1, 3, 4)] == [(300, 200), (75, 50), (38, 25)]
    for wrong in [(1, 0, 0, 0), (0, 0, 1, 0), (0, 1, 0, 1), (0, 99, 0, 0)]:
        with pytest.raises(InputError):
            tile("balanced", *wrong)


def test_the_scenes_are_read_as_the_model_learnt(search, tmp_path):
    detector = sartorch.detect.SceneCFAR()
    detector.notes["scale"] = "power"
    sartorch.save(detector, tmp_path / "model.safetensors")
    subject = DetectionTable(search("found.csv", georeferenced=False), tmp_path / "model.safetensors")
    subject.close()
    assert subject.detections.scale == "power"
