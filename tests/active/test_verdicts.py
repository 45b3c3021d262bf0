"""Reviewing detections: reading the table, choosing rows, and learning a discriminator from the verdicts."""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from safetensors.torch import load_file
from torch.testing import assert_close

import sartorch
from sartorch.active.candidates import Candidates
from sartorch.data import read_scenes, simulate_ships
from sartorch.detect import Prescreener, SceneCFAR, VerdictCascade
from sartorch.detect.cascade.correction import posterior
from sartorch.detect.cascade.surroundings import surroundings
from sartorch.detect.cascade.unrolled import UnrolledCascade
from sartorch.detect.cascade.verdicts import Examples, describe
from sartorch.detect.tiling import MaskedImage
from sartorch.errors import InputError
from sartorch.io.labels.verdicts import verdicts_in
from sartorch.survey.detections import Detections
from tests.format1.make import HERE
from tests.helpers import rand, table, write_npy, write_tiff
from tests.scenes import UTM, centres, counts, sea, write_bands, write_safe, zipped

SHORE = 260  # the column at which the land ends
SHIPS = [(x, y) for x in (420, 500) for y in range(40, 400, 80)]
ROOFS = [(x, y) for x in (50, 130) for y in range(40, 400, 80)]


def port(seed):
    """Power: ships at sea, and roofs of the same size and contrast on land that is rough in patches."""
    power = sea(SHIPS, shape=(400, 560), seed=seed)
    fields = np.kron(np.random.default_rng(seed).uniform(0.3, 1, (20, 13)), np.ones((20, 20)))
    power[:, :SHORE] = sea([], 0.03, shape=(400, SHORE), seed=seed + 50) * fields
    for x, y in ROOFS:
        power[y - 5 : y + 5, x - 2 : x + 2] = 1
    return power


def judged(found):
    return found.assign(verdict=np.where(found["x"] > SHORE, "target", "clutter"))


@pytest.fixture(scope="module")
def found(tmp_path_factory):
    """What CFAR finds in two ports."""
    folder = tmp_path_factory.mktemp("ports")
    for seed in range(2):
        write_npy(folder / f"port{seed}.npy", counts(port(seed)))
    found = pd.DataFrame(sartorch.find_targets(folder, "cfar")).drop(columns="geometry", errors="ignore")
    assert centres(found) == sorted(2 * (SHIPS + ROOFS))
    return found


@pytest.fixture(scope="module")
def updated(found):
    return sartorch.update("cfar", judged(found))


def test_the_posterior_is_that_of_a_ridge_logistic_regression():
    from sklearn.linear_model import LogisticRegression

    basis = rand(60, 4) - 0.5
    truths = basis[:, 0] + 0.3 * rand(60, seed=1) > 0.1
    expected = LogisticRegression(C=4, fit_intercept=False, tol=1e-10).fit(basis.numpy(), truths.numpy()).coef_[0]
    assert_close(posterior(basis, basis.new_zeros(60), truths, 2.0).mode, torch.tensor(expected), atol=1e-3, rtol=0)


def test_the_features_are_ratios_that_ignore_gain_and_heading():
    patch = torch.ones(1, 256, 256)
    patch[:, :, :64] = 3  # land, too far for the two inner rings
    patch[:, 120:136, 124:132] = 10
    box = torch.tensor([[124.0, 120, 132, 136]])
    expected = torch.tensor([[10, 10, 0.1, 1, 1, 1, 1, 1, 1, 1, 3, 3, 1]]).log()
    assert_close(surroundings(patch, box), expected)
    assert_close(surroundings(1e-4 * patch.mT, box[:, [1, 0, 3, 2]]), expected)


def test_verdicts_teach_cfar_to_leave_the_land_alone(updated):
    assert centres(sartorch.find_targets(counts(port(7)), updated.model)) == sorted(SHIPS)
    assert (updated.gain.before["false_alarms"], updated.gain.after["false_alarms"]) == (20, 0)
    assert "0.667 before and 1.000 after" in updated.headline


def test_rows_without_a_verdict_are_not_learnt(found):
    some = judged(found)
    some.loc[some["y"] > 150, "verdict"] = ""
    with_unknown, without = (sartorch.update("cfar", each).model for each in (some, some[some["verdict"] != ""]))
    assert len(with_unknown.keys) == 16
    assert_close(with_unknown.discriminator.weights, without.discriminator.weights)


@pytest.mark.parametrize("kind", ["random", "only clutter"])
def test_verdicts_that_show_no_gain_leave_the_start(found, kind):
    drawn = np.random.default_rng(0).choice(["target", "clutter"], len(found), p=[0.7, 0.3])
    result = sartorch.update("cfar", found.assign(verdict=drawn if kind == "random" else "clutter"))
    assert result.gain.share == 0
    assert "no gain" in result.headline
    image = counts(port(7))
    assert_close(result.model.search(image).boxes, SceneCFAR().search(image).boxes)


def test_a_second_update_keeps_the_old_verdicts_and_takes_the_corrected_ones(found, updated):
    first, second = sorted(set(found["image"]))
    wrong = judged(found[found["image"] == first])
    wrong.loc[wrong["x"] == 420, "verdict"] = "clutter"
    model = sartorch.update("cfar", wrong).model
    # This table has the new model's scores, which must not be taken for those of its prescreener.
    again = sartorch.update(model, judged(sartorch.find_targets([first, second], model, threshold=0))).model
    ours, theirs = (each.examples().where(each.keys.argsort()) for each in (again, updated.model))
    assert_close(tuple(ours), tuple(theirs), atol=1e-3, rtol=1e-3)


@pytest.mark.slow
def test_an_update_on_a_gpu_gives_the_same(found, updated, on_gpu):
    with on_gpu() as gpu:
        model = sartorch.update(SceneCFAR().to(gpu), judged(found)).model
        assert {each.device for each in model.buffers()} == {gpu}
        scores = model.search(counts(port(7))).scores.cpu()
    assert_close(scores, updated.model.search(counts(port(7))).scores, atol=1e-3, rtol=1e-3)


def test_a_search_of_part_of_a_scene_is_learnt_as_it_saw_it(tmp_path):
    image, mask = counts(port(0)), np.zeros((400, 560), np.uint8)
    mask[:, :384] = 1
    found = sartorch.find_targets(write_npy(tmp_path / "port.npy", image), "cfar", mask=mask, output=tmp_path / "a.csv")
    found.assign(verdict="target").to_csv(tmp_path / "a.csv", index=False)
    model = sartorch.update("cfar", tmp_path / "a.csv").model
    seen = MaskedImage(image, mask)
    expected = describe(seen, SceneCFAR().search(image, mask), int(model.chip_side))
    assert_close(model.features.sum(0), expected.sum(0), atol=0.05, rtol=0)


@pytest.mark.slow
def test_clutter_is_learnt_in_each_polarisation_that_shows_it(tmp_path):
    for seed in range(2):
        write_tiff(tmp_path / f"port{seed}_VV.tif", counts(port(seed)), **UTM)
        write_tiff(tmp_path / f"port{seed}_VH.tif", counts(port(seed + 2) / 5), **UTM)
    result = sartorch.update("cfar", judged(sartorch.find_targets(tmp_path, "cfar")))
    assert (len(result.model.keys), result.gain.after["n_targets"]) == (80, 20)
    assert centres(sartorch.find_targets(tmp_path, result.model)) == sorted(2 * SHIPS)


@pytest.fixture(scope="module")
def lenient():
    """``ships``, taught that all its candidates from 0.2 on are targets."""
    model = VerdictCascade(sartorch.load("ships"))
    scores = torch.cat([torch.linspace(0.2, 0.45, 40), torch.full([5], 0.05)])
    keys = torch.arange(45)
    model.teach(Examples(30 * rand(45, 15).float() - 15, scores, scores > 0.1, keys < 0, keys, keys), 147)
    return model


@pytest.mark.slow
def test_candidates_are_rescued_down_to_the_faintest_confirmed_target(lenient):
    image = simulate_ships(1, size=400, seed=4).scenes[0].image
    start = lenient.prescreener
    assert len(start.search(image)) < len(lenient.search(image)) <= len(start.search(image, threshold=0.2))
    assert len(lenient.search(image, threshold=0)) == len(start.search(image, threshold=0.2))
    with torch.no_grad():
        unrolled = UnrolledCascade(lenient, start)(image)
    assert_close(unrolled, tuple(lenient.measure(image))[:6], atol=1e-3, rtol=1e-3, equal_nan=True)


@pytest.mark.slow
def test_a_marked_target_is_kept_with_the_score_that_the_detector_gives_it(tmp_path):
    path = write_npy(tmp_path / "sea.npy", simulate_ships(1, size=400, seed=4).scenes[0].image.numpy())
    faint = sartorch.find_targets(path, threshold=0.1, scale="amplitude").iloc[-1]
    mark = pd.DataFrame([{"image": str(path), "x": round(faint.x), "y": round(faint.y), "verdict": "target"}])
    result = sartorch.update("ships", mark, scale="amplitude")
    assert result.waiting == pytest.approx([faint.score], abs=0.01)
    assert f"--threshold {result.waiting[0]:.2g}" in result.headline
    assert sartorch.find_targets(path, result.model, scale="amplitude")["label"].iloc[0] == "ship"


def test_marked_targets_rescue_nothing_until_detections_that_score_as_low_are_reviewed():
    model = VerdictCascade(sartorch.load("ships"))
    keys = torch.arange(90)
    scores = torch.cat([torch.linspace(0.5, 0.9, 60), torch.linspace(0.2, 0.4, 30)])
    truths = (keys % 2 == 0) | (keys >= 60)
    features = truths[:, None] + 0.1 * rand(90, 15).float()
    for marked, gate in ((keys >= 60, 0.5), (keys >= 70, 0.2)):
        assert model.teach(Examples(features, scores, truths, marked, keys, keys), 147).share == 1
        assert float(model.gate) == pytest.approx(gate, abs=1e-3)


def test_suggestions_are_varied_and_follow_the_verdicts(found):
    candidates = Candidates(Detections(found))
    is_ship = (found["x"] > SHORE).to_numpy()
    asked = candidates.guess([""] * len(found)).next(6)
    assert 2 <= is_ship[asked].sum() <= 4
    truths = judged(found)["verdict"].tolist()
    ranking = candidates.guess([truth if row in asked else "" for row, truth in enumerate(truths)])
    chances = np.array(ranking.probabilities)
    assert chances[is_ship].min() > chances[~is_ship].max()
    assert [ranking.suggested[row] for row in asked] == [truths[row] for row in asked]
    assert sorted(ranking.next(99, skipped=[0])) == sorted(set(range(1, len(found))) - set(asked))
    assert is_ship[ranking.neighbours(int(is_ship.argmax()), 5)].all()
    truths[3] = "clutter" if is_ship[3] else "target"
    assert candidates.guess(truths).doubtful(5) == [3]


def test_suggest_describes_the_detections_on_the_device_that_it_is_given(found, on_gpu, monkeypatch):
    expected, devices = sartorch.suggest(found, n=5), set()
    monkeypatch.setattr(
        "sartorch.active.candidates.describe", lambda *given: devices.add(given[1].boxes.device) or describe(*given)
    )
    with on_gpu() as gpu:
        monkeypatch.setattr("sartorch.suggesting.resolve_device", {"cuda": gpu}.get)
        assert sartorch.suggest(found, n=5, device="cuda")["id"].equals(expected["id"])
    assert devices == {gpu}


def test_the_commands_after_the_table_and_its_scenes_were_moved(cli):
    write_npy("job/scenes/port.npy", counts(port(0)))
    cli("cfar", Path("job/scenes").absolute(), "-o", "job/found.csv")
    shutil.move("job", "moved")
    assert "no verdict" in cli("update", "cfar", "moved/found.csv", "-o", "new.safetensors", status=2).err
    listed = pd.read_csv("moved/found.csv")
    rows = table(cli("suggest", "moved/found.csv", "-n", "5").out)
    assert list(rows[0]) == [*listed, "suggested", "suggested_score", "verdict"]
    assert len({row["id"] for row in rows} & set(listed["id"])) == 5
    judged(listed).to_csv("moved/found.csv", sep=";", decimal=",", index=False)
    assert "1.000 after" in cli("update", "cfar", "moved/found.csv", "-o", "new.safetensors").out
    assert centres(table(cli("detect", "new.safetensors", "moved/scenes").out)) == sorted(SHIPS)
    assert not table(cli("suggest", "moved/found.csv", "--model", "new.safetensors").out)
    shutil.rmtree("moved/scenes")
    assert "port.npy, which is not there" in cli("suggest", "moved/found.csv", status=2).err


def test_two_scenes_of_one_name_are_not_taken_for_one_file(tmp_path):
    write_npy(tmp_path / "sea.npy", counts(sea()))
    (tmp_path / "found.csv").write_text("image,x,y,score\nmay/sea.npy,9,9,1\njune/sea.npy,9,9,1")
    with pytest.raises(InputError, match="namesakes"):
        Detections(tmp_path / "found.csv")


@pytest.mark.parametrize("names", [("VV_20240101", "VV_20240113"), ("first", "second")])
def test_each_row_of_a_stack_finds_its_date(tmp_path, names):
    places = [(130, 40)], [(170, 110), (230, 190)]
    bands = {name: sea(own, seed=len(own)) for name, own in zip(names, places, strict=True)}
    path = write_bands(tmp_path / "stack.tif", bands, **UTM)
    found = sartorch.find_targets(path, "cfar", scale="power")
    detections = Detections(found, scale="power")
    for row, (x, y) in enumerate(found[["x", "y"]].to_numpy(int)):
        with detections.open(detections.scene_of[row]) as scene:
            assert [float(image[y : y + 1, x : x + 1]) for image in detections.images(scene, row)] == [1]
    assert len(found) == 3


def test_a_point_that_was_drawn_in_a_gis_finds_its_pixel_in_a_product(tmp_path):
    geopandas = pytest.importorskip("geopandas")
    product = zipped(write_safe(tmp_path, {"vv": counts(sea())}, hill=300.0))
    found = sartorch.find_targets(product, "cfar", sea_level=True).assign(verdict="")
    drawn = geopandas.GeoDataFrame({"verdict": ["target"]}, geometry=[found.geometry[1].centroid], crs=found.crs)
    pd.concat([found.drop(index=1), drawn]).to_file(tmp_path / "found.gpkg")
    detections = Detections(tmp_path / "found.gpkg")
    assert detections.scene_of == [0, 0, 0]
    assert detections.found.scores.isnan().tolist() == [False, False, True]
    assert detections.found.boxes[2].view(2, 2).mean(0).tolist() == pytest.approx([found.x[1], found.y[1]], abs=0.1)


def test_verdicts_as_people_type_them():
    cells = [" Target", "CLUTTER", "no", "False alarm", "Y", "1", "0", "?", "n/a", None, "Tanker", "2S1"]
    expected = ["target", "clutter", "clutter", "clutter", "target", "target", "clutter", "", "", "", "Tanker", "2S1"]
    assert verdicts_in(pd.DataFrame({"verdict": cells})) == expected
    assert verdicts_in(pd.DataFrame({"verdict": ["0", "1", "2"]})) == ["0", "1", "2"]


REVIEWED = """image,x,y,xmin,ymin,xmax,ymax,score,label,length_m,verdict
scenes/a.npy,15,15,10,10,20,20,0.9,ship,80,target
scenes/a.npy,55,15,50,10,60,20,0.8,ship,80,tanker
scenes/a.npy,15,55,10,50,20,60,0.7,ship,80,clutter
scenes/a.npy,55,55,50,50,60,60,0.6,ship,80,
scenes/a.npy,115,115,,,,,,,,target
scenes/b.npy,15,15,10,10,20,20,0.9,ship,80,clutter
"""


@pytest.mark.parametrize(("name", "root"), [("found.csv", ""), ("found.csv", "found.csv"), ("boxes.csv", "")])
def test_a_reviewed_table_is_a_training_set(tmp_path, name, root):
    for stem in "abc":
        write_npy(tmp_path / f"scenes/{stem}.npy", counts(sea()))
    (tmp_path / name).write_text(REVIEWED)
    first, second = read_scenes(tmp_path / root)  # nothing says that c was searched
    assert first.targets.names == ["ship", "tanker", "ship"]
    assert first.targets.boxes.tolist() == [[10, 10, 20, 20], [50, 10, 60, 20], [110, 110, 120, 120]]
    assert first.ignored.boxes.tolist() == [[50, 50, 60, 60]]
    assert (len(second.targets), len(second.ignored)) == (0, 0)


def test_rows_of_a_layer_with_no_verdict_are_never_targets(tmp_path):
    write_tiff(tmp_path / "port.tif", counts(port(0)), **UTM)
    found = sartorch.find_targets(tmp_path, "cfar")
    found.assign(verdict=["clutter"] + [None] * 19).to_file(tmp_path / "found.gpkg")
    [scene] = read_scenes(tmp_path)
    assert (len(scene.targets), len(scene.ignored)) == (0, 19)


def test_a_reviewed_table_is_a_truth(tmp_path):
    (tmp_path / "found.csv").write_text(REVIEWED)
    metrics = sartorch.score_targets(tmp_path / "found.csv", tmp_path / "found.csv").metrics
    assert [metrics[key] for key in ("n_targets", "found", "false_alarms", "length_error_m")] == [3, 2, 2, None]


def test_it_is_not_fitted_before_it_has_verdicts():
    assert not VerdictCascade(Prescreener()).is_fitted()


@pytest.mark.slow
@pytest.mark.parametrize("name", ["atr", "detector", "two_stage"])
def test_any_stored_detector_can_be_updated_and_keeps_its_classes(tmp_path, name):
    start = sartorch.load(HERE / f"{name}.safetensors")
    image = load_file(HERE / "inputs.safetensors")["scene"].float()
    path = write_npy(tmp_path / "scene.npy", image.numpy())
    found = sartorch.find_targets(path, start, scale="amplitude")
    sartorch.update(start, found.assign(verdict="target"), tmp_path / "new.safetensors", scale="amplitude")
    model = sartorch.load(tmp_path / "new.safetensors")
    assert len(model.keys) == len(found) > 0
    again = sartorch.find_targets(path, model, scale="amplitude")
    pd.testing.assert_frame_equal(again.drop(columns="score"), found.drop(columns="score"))
    sartorch.export(model, tmp_path / "new.pt")
    assert_close(torch.jit.load(tmp_path / "new.pt")(image), model(image), atol=1e-3, rtol=1e-3)
