"""Learning to search from a library of chips, and from scenes that have no boxes."""

import pytest
import torch

import sartorch
from sartorch import Pipeline
from sartorch.classify import KernelRidge
from sartorch.data.chipset import Chip, ChipSet
from sartorch.detect import Cascade, LibraryDetector, TwoStageDetector
from sartorch.detect.evaluation import hits
from sartorch.errors import InputError
from sartorch.features import HOG
from tests.detectors import SHIPS, sea
from tests.helpers import rayleigh, table, write_png

pytestmark = pytest.mark.slow


@pytest.fixture
def few_pasted(monkeypatch):
    """For the tests of what is done with a library's finds. Pasting and measuring 200 chips is most of a fit."""
    monkeypatch.setattr("sartorch.detect.library.chips._COUNT", 48)


def ship(seed, is_upright, margin=20):
    """A chip of a ship like those of ``sea``."""
    chip = rayleigh(8 + 2 * margin, 24 + 2 * margin, seed=100 + seed)
    chip[margin:-margin, margin:-margin] += 12
    return chip.T if is_upright else chip


def ships(count, gain=1.0, **options):
    return [gain * ship(seed, seed % 2, **options) for seed in range(count)]


def with_classes(images):
    return ChipSet([Chip(str(index), ("level", "upright")[index % 2], image=each) for index, each in enumerate(images)])


def assert_finds_the_ships(detector):
    found = detector.search(sea(20))
    assert hits(found.boxes, SHIPS).tolist() == [True] * len(SHIPS)  # and none of the rocks
    return found


@pytest.mark.parametrize("chips", [ships(1), ships(4, gain=50.0)], ids=["one chip", "another gain"])
def test_unmarked_targets_are_not_learnt_as_clutter(chips):
    assert_finds_the_ships(LibraryDetector(rounds=4, landmarks=150).fit(map(sea, range(4)), chips=chips))


@pytest.mark.parametrize(("count", "margin"), [(4, 3), (1, 20)], ids=["cut close", "one small scene"])
def test_with_little_to_go_by_the_targets_still_rank_first(count, margin):
    detector = LibraryDetector(rounds=4, landmarks=150).fit(map(sea, range(count)), chips=ships(4, margin=margin))
    found = detector.search(sea(20))
    assert hits(found.boxes, SHIPS)[: len(SHIPS)].tolist() == [True] * len(SHIPS)
    if len(found) > len(SHIPS):
        pytest.xfail("Rocks pass the threshold too.")


def test_scenes_need_hold_no_target():
    empty = [sea(seed, SHIPS[:0]) for seed in range(3)]
    classifier = Pipeline(HOG(), KernelRidge())
    cascade = Cascade(LibraryDetector(rounds=2, landmarks=150), classifier=classifier)
    cascade.fit(empty, chips=with_classes(ships(8)))
    assert len(cascade.search(empty[0])) == 0
    found = assert_finds_the_ships(cascade)
    widths, heights = (found.boxes[:, 2:] - found.boxes[:, :2]).T
    assert found.classes.tolist() == (heights > widths).tolist()


def test_another_prescreener_learns_from_what_was_found(few_pasted):
    assert_finds_the_ships(Cascade(TwoStageDetector()).fit([sea(seed) for seed in range(4)], chips=ships(4)))
    with pytest.raises(InputError, match="too few to train"):
        Cascade(TwoStageDetector()).fit([sea(0, SHIPS[:0])], chips=ships(4))


def test_bad_libraries_are_refused():
    with pytest.raises(InputError, match="one chip at least"):
        LibraryDetector().fit([sea(0)], chips=[])
    with pytest.raises(InputError, match="no boxes"):
        LibraryDetector().fit([sea(0)], [[]])
    with pytest.raises(InputError, match="black"):
        LibraryDetector().fit([torch.zeros(200, 200)], chips=ships(2))


@pytest.fixture
def folders(tmp_path, few_pasted):
    for seed in range(3):
        write_png(tmp_path / f"scenes/{seed}.png", (15 * sea(seed)).clamp(0, 255))
    for index, chip in enumerate(ships(4)):
        write_png(tmp_path / f"chips/{index}.png", (12 * chip).clamp(0, 255))
    return tmp_path / "scenes", tmp_path / "chips"


def test_a_run_with_no_boxes_shows_what_it_found_and_has_no_score(folders, train, tmp_path):
    scenes, chips = folders
    run = tmp_path / "run"
    metrics = train("experiment=atr", f"data.root={scenes}", f"data.chips={chips}")
    assert metrics["detections_by_class"] == {"target": 3 * len(SHIPS)}
    assert not {"f1", "precision", "recall", "pd", "false_alarms_per_mpx"} & set(metrics)
    assert len(table((run / "detections.csv").read_text())) == 3 * len(SHIPS)
    assert "Lowest scores" in (run / "report.html").read_text()

    model = sartorch.load(run / "model.safetensors")
    sartorch.export(model, tmp_path / "model.pt")
    image = (15 * sea(20)).clamp(0, 255).round()
    boxes, _ = torch.jit.load(tmp_path / "model.pt")(image)
    assert hits(boxes, SHIPS).tolist() == [True] * len(SHIPS)


def test_test_scenes_with_boxes_are_scored(folders, train, tmp_path):
    scenes, chips = folders
    for file in list(chips.iterdir()):
        (chips / "ship").mkdir(exist_ok=True)
        file.rename(chips / "ship" / file.name)
    write_png(scenes / "test/new.png", (15 * sea(20)).clamp(0, 255))
    rows = [",".join(map(str, ["new.png", *box, "ship"])) for box in SHIPS.tolist()]
    (scenes / "test/boxes.csv").write_text("\n".join(["image,xmin,ymin,xmax,ymax,label", *rows]))
    run = tmp_path / "run"
    metrics = train("experiment=atr", f"data.root={scenes}", f"data.chips={chips}")
    assert (metrics["n_train"], metrics["n_test"], metrics["f1"]) == (3, 1, 1.0)
    assert {row["label"] for row in table((run / "detections.csv").read_text())} == {"ship"}


def test_a_detector_that_is_tested_on_chips_has_no_f1(train, tmp_path):
    for index, chip in enumerate(ships(30)):
        write_png(tmp_path / f"chips/target/{index}.png", (15 * chip).clamp(0, 255))
        write_png(tmp_path / f"chips/clutter/{index}.png", 15 * sea(index)[:48, 180:244])
    quick = ["trainer.min_steps=30", "trainer.max_epochs=1"]
    metrics = train("experiment=detector", f"data.root={tmp_path / 'chips'}", *quick)
    assert not {"f1", "precision", "ap", "false_alarms_per_mpx", "stages"} & set(metrics)
    assert metrics["n_targets"] + metrics["n_clutter"] == metrics["n_test"]
    assert (metrics["pd"], metrics["pf"]) == (1.0, 0.0)
