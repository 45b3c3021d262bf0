import math

import pytest
import torch

import sartorch
from sartorch import Cascade, InputError, NotFittedError, Pipeline
from sartorch.classify import LDA, Calibrated, KernelRidge, NearestNeighbors
from sartorch.detect import CellAveragingCFAR, Detector, Instances, Prescreener, Tiling
from sartorch.detect.boxes.geometry import centres
from sartorch.detect.cascade.chips import centred_chips, patches_of, read_chips, target_offsets
from sartorch.detect.cascade.discrimination import _prescreener_threshold, _Screened, fused
from sartorch.detect.evaluation import match
from sartorch.detect.tiling import MaskedImage
from sartorch.io import open_scene
from sartorch.preprocess import CenterCrop, GaussianSmooth, UnitNorm, Upright
from tests.detectors import boxes_and_scores, stages_of
from tests.helpers import assert_close, rayleigh, write_npy

SHAPES = {"level": (18, 6), "upright": (6, 18), "rock": (9, 9), "stranger": (22, 22)}  # width and height
# Some lie across the seams of 128-pixel tiles, and one at the edge.
PLACES = [(128, 40), (12, 130), (250, 128), (190, 200), (70, 256), (300, 290), (180, 300), (300, 30)]


def scene(seed, kinds=("level", "upright", "rock")):
    """Amplitude, and the boxes and labels of all but the rocks, which are as bright."""
    image, boxes, labels = rayleigh(330, 340, seed=seed), [], []
    for index, (x, y) in enumerate(PLACES):
        kind = kinds[(seed + index) % len(kinds)]
        width, height = SHAPES[kind]
        left, top = x - width // 2, y - height // 2
        image[top : top + height, left : left + width] += 9
        if kind != "rock":
            boxes.append([left - 4, top - 4, left + width + 4, top + height + 4])
            labels.append(kind)
    return image, torch.tensor(boxes).float().view(-1, 4), labels


def training(count=6):
    images, boxes, labels = zip(*map(scene, range(count)), strict=True)
    return {"images": images, "boxes": boxes, "labels": labels}


def chip_model(classifier=None):
    return Pipeline(CenterCrop(32), GaussianSmooth(1.0), UnitNorm(), classifier or KernelRidge(0.1))


def prescreener():
    return Prescreener(CellAveragingCFAR(1e-5), min_mass=20, max_size=60)


def names(model, found):
    return [model.classes[position] for position in found.classes]


def assert_all_named(model, found, boxes, labels):
    matches = match(found.boxes, boxes).tolist()
    assert sorted(matches) == list(range(len(boxes)))
    assert names(model, found) == [labels[box] for box in matches]


@pytest.fixture(scope="module")
def cascade():
    classifier = chip_model(Calibrated(KernelRidge(0.1, closeness=True), reject_rate=0.01))
    return Cascade(prescreener(), chip_model(), classifier).fit(**training())


def test_each_stage_does_its_part(cascade):
    image, boxes, labels = scene(10)
    stages = stages_of(cascade, image)
    every, found = stages.pop("unthresholded"), stages["classifier"]
    counts = {name: len(left) for name, left in stages.items()}
    assert counts == {"prescreener": len(PLACES), "discriminator": len(boxes), "classifier": len(boxes)}
    assert_all_named(cascade, found, boxes, labels)
    assert_close(vars(found), vars(cascade.search(image)))
    assert_close(vars(every), vars(cascade.search(image, threshold=-math.inf)))
    assert 0 < every.scores.min() < cascade.threshold < found.scores.min() <= 1
    assert 0.5 < found.label_scores.min() <= found.label_scores.max() <= 1


@pytest.mark.slow
def test_the_tile_the_file_and_the_export_change_nothing(cascade, tmp_path):
    image, _, _ = scene(11)
    image[100:140, 270:] = torch.nan
    whole = cascade.measure(image, 0.0)
    sartorch.save(cascade, tmp_path / "m")
    sartorch.export(cascade, tmp_path / "m.pt")
    loaded, deployed = sartorch.load(tmp_path / "m"), torch.jit.load(tmp_path / "m.pt")
    assert loaded.classes == deployed.classes == ["level", "upright", "unknown"]
    assert_close(tuple(deployed.measure(image, 0.0)), tuple(whole), atol=1e-4, rtol=1e-4)
    for tile in (64, 128, 2048):
        found = loaded.search(image, tile=tile, threshold=0)
        assert_close({name: getattr(found, name) for name in whole._fields}, whole._asdict(), atol=1e-4, rtol=1e-4)


def test_what_is_masked_has_no_say(cascade):
    image, _, _ = scene(10)
    mask = torch.zeros_like(image)
    mask[:, 264:] = 1
    assert_close(
        vars(cascade.find(image + 50 * mask, mask)), vars(cascade.find(image.masked_fill(mask > 0, torch.nan)))
    )


def test_a_class_that_it_has_never_seen_is_unknown(cascade):
    image, _, _ = scene(3, kinds=["stranger"])
    assert set(names(cascade, cascade.find(image, threshold=0))) == {"unknown"}


def test_the_discriminator_learns_only_from_scenes_that_the_prescreener_has_not_seen():
    searched = []

    class Remembering(Detector):
        def tiling(self):
            return Tiling(0, level="none")

        def learn(self, scenes):
            self.seen = {float(next(self.tiles(each.image)).pixels[0, 0]) for each in scenes}

        def propose(self, tile):
            searched.append((float(tile.pixels[0, 0]), self.seen))
            return prescreener().search(tile.pixels)

    data = training()
    fitted = Cascade(Remembering(), chip_model()).fit(**data)
    marks = {float(image[0, 0]) for image in data["images"]}
    assert sorted(mark for mark, _ in searched) == sorted(marks)
    assert all(len(seen) == 4 and mark not in seen for mark, seen in searched)
    assert fitted.prescreener.seen == marks


def test_a_prescreener_that_passes_no_clutter_still_trains_a_discriminator():
    images, boxes, _ = zip(*(scene(seed, kinds=["level"]) for seed in range(2)), strict=True)
    fitted = Cascade(CellAveragingCFAR(1e-9), chip_model()).fit(images, boxes)
    assert isinstance(fitted.prescreener, Prescreener)
    assert len(fitted.search(scene(5, kinds=["level"])[0])) == len(PLACES)


@pytest.mark.parametrize(
    ("target_score", "most", "wanted"),
    [(500.0, 3000, 169), (150.0, 3000, 150), (20.0, 3000, -math.inf), (20.0, 100, 100)],
    ids=["over the clutter", "in its upper part", "in its lower part", "too many candidates"],
)
def test_candidates_are_dropped_by_the_prescreeners_score_only_where_that_spares_many(target_score, most, wanted):
    corners = 20.0 * torch.arange(210)[:, None].expand(-1, 2)
    boxes = torch.cat([corners, corners + 10], 1)
    scores = torch.cat([torch.full([10], target_score), torch.arange(200.0)])
    screened = _Screened(0, Instances(boxes, scores).ranked(), Instances(boxes[:10]))
    assert _prescreener_threshold([screened], most) == wanted


def test_a_discriminators_probabilities_count_by_their_log_odds():
    target = torch.tensor([0.01, 0.5, 0.9, 0.999])
    margin = target - (1 - target)
    assert_close(fused(torch.zeros(4), margin, torch.tensor([0.0, 0.0, 2.0, 0.0])), target)


def test_a_classifier_with_few_chips_also_learns_them_at_a_higher_gain():
    model = Cascade(prescreener(), classifier=Pipeline(CenterCrop(32), NearestNeighbors(1)), chip_size=32)
    model.fit(**training())
    image, boxes, _ = scene(0)
    chips = read_chips(MaskedImage(image), boxes, 32)
    neighbours = model.classifier[-1]
    grounds = (neighbours.samples.flatten(0, 1) + neighbours.mean).median(1).values
    for gain in (1, 1.3):
        assert ((gain * chips.flatten(1).median(1).values[:, None] - grounds).abs().amin(1) < 1e-5).all()


def test_fitted_stages_make_a_cascade_as_they_are():
    image, boxes, labels = scene(1, kinds=list(SHAPES)[:2])
    classifier = Pipeline(NearestNeighbors()).fit(read_chips(MaskedImage(image), boxes, 40)[:, 4:-4], labels)
    ready = Cascade(prescreener(), classifier=classifier)
    image, boxes, labels = scene(2, kinds=list(SHAPES)[:2])
    assert_all_named(ready, ready.find(image), boxes, labels)
    assert_close(boxes_and_scores(ready.search(image)), boxes_and_scores(prescreener().search(image)))
    assert_close(*(boxes_and_scores(each.search(image, threshold=19)) for each in (ready, prescreener())))


def test_files_that_are_opened_one_at_a_time_train_it_as_tensors_do(cascade, tmp_path):
    def opened(images):
        for index, image in enumerate(images):
            with open_scene(write_npy(tmp_path / f"{index}.npy", image.numpy()), scale="amplitude") as each:
                yield each

    data = training()
    again = cascade.clone().fit(**data | {"images": opened(data["images"])})
    assert_close(vars(again.find(scene(9)[0])), vars(cascade.find(scene(9)[0])))


def test_no_tensor_is_made_on_the_default_device(cascade, device):
    data, (image, boxes, labels) = training(), scene(10)
    with torch.device("meta"):
        fitted = cascade.clone().to(device).fit(**data)
        found = fitted.find(image, tile=256)
    assert found.label_scores.device.type == device.type
    assert_all_named(fitted, found, boxes, labels)


@pytest.mark.parametrize(
    "box", [[100, 60, 190, 140], [161, 111, 168, 117], [150, 108, 170, 120]], ids=["loose", "part", "tight"]
)
def test_any_box_gives_the_chip_around_the_targets_centroid(box):
    image = rayleigh(200, 260)
    image[110:118, 148:172] += 9
    boxes = torch.tensor([box]).float()
    offsets = target_offsets(patches_of(image, boxes, 128), boxes)
    assert_close(centres(boxes).floor() + offsets, torch.tensor([[160.0, 114]]), atol=1, rtol=0)


def test_a_target_that_is_longer_than_the_reach_keeps_its_boxs_centre():
    image = rayleigh(200, 260)
    image[96:104, 70:190] += 6
    image[96:104, 170:190] += 3
    boxes = torch.tensor([[68.0, 94, 192, 106]])
    assert target_offsets(patches_of(image, boxes, 128), boxes).tolist() == [[0, 0]]


def test_beyond_the_edge_a_chip_has_its_own_grounds_speckle():
    image = 3 * rayleigh(64, 64)
    image[2:8, 28:36] += 40
    boxes = torch.tensor([[26.0, 0, 38, 10]])
    [chip] = centred_chips(patches_of(image, boxes, 64), boxes, 64)
    assert torch.equal(chip[27:], image[:37])
    assert chip[:27].max() < 10
    assert float(chip[:27].median()) == pytest.approx(float(image.median()), rel=0.12)
    assert chip[:27].diff().abs().mean() > 1


def test_bad_use():
    data = training(2)
    with pytest.raises(NotFittedError):
        Cascade(prescreener(), chip_model()).find(data["images"][0])
    with pytest.raises(InputError, match="prescreener must be a Detector"):
        Cascade(chip_model())
    with pytest.raises(InputError, match="chip classifier"):
        Cascade(prescreener(), UnitNorm())
    with pytest.raises(InputError, match="WithAzimuth"):
        Cascade(prescreener(), classifier=Pipeline(Upright(), LDA()))
    with pytest.raises(InputError, match=r"two classes or more.*data\.chips"):
        Cascade(prescreener(), classifier=chip_model()).fit(data["images"], data["boxes"])
    with pytest.raises(InputError, match="finds 0 of the training targets"):
        Cascade(Prescreener(min_mass=9999), chip_model()).fit(**data)
    with pytest.raises(InputError, match="two classes, clutter and target"):
        Cascade(prescreener(), chip_model().fit(rayleigh(6, 32, 32), [0, 1, 2] * 2))
    assert len(Cascade(prescreener()).fit(data["images"], [Instances(each) for each in data["boxes"]]).classes) == 0
