"""What keeps a GPU busy: counts of reads, operations, copies and waits, with a stand-in for it."""

import copy
import threading

import pytest
import torch

import sartorch
from sartorch.core.runtime.devices import generator
from sartorch.core.runtime.threads import ahead, threads_at_most
from sartorch.data import simulate_chips
from sartorch.detect import CellAveragingCFAR, DenseDetector, Prescreener, SceneCFAR, TwoParameterCFAR, tiling
from sartorch.detect.dense import training as objective
from sartorch.detect.dense.scenes import Store, prepare
from sartorch.detect.tiling import MaskedImage
from sartorch.io import open_scene, read_image
from sartorch.io.formats import gdal
from sartorch.nn import Trainer
from sartorch.nn import objective as loading
from sartorch.nn.objective import Share
from sartorch.preprocess import GaussianSmooth
from tests.helpers import assert_close, rayleigh, write_npy, write_tiff
from tests.scenes import counts as as_counts
from tests.scenes import sea
from tests.stand_in import GPU, reset, stand_in_gpu

CPU = torch.device("cpu")
SHAPE = (2100, 2200)
SHIPS = [(100 + 170 * step, 60 + 180 * step) for step in range(12)]


@pytest.fixture(scope="module")
def scene_file(tmp_path_factory):
    return write_npy(tmp_path_factory.mktemp("scene") / "a.npy", as_counts(sea(SHIPS, shape=SHAPE)))


def test_the_stand_in_refuses_and_counts_as_cuda_would():
    with stand_in_gpu() as counts:
        there = torch.ones(4).pin_memory().to(GPU, non_blocking=True)
        assert (there.device, (2 * there).is_cuda, there.cpu().device) == (GPU, True, CPU)
        assert (counts.waits, counts.operations.total(), counts.copies) == (1, 1, {torch.float32: 16})
        float(there[there > 0].double().sum())
        assert (counts.waits, counts.in_float64.total()) == (3, 2)
        with pytest.raises(RuntimeError, match="both the CPU and the GPU"):
            there + torch.ones(4)


def test_reading_ahead_keeps_the_order_and_stops_when_it_is_closed():
    made = []

    def items():
        for item in range(100):
            made.append(threading.current_thread())
            yield 1 / (item - 5)

    early = ahead(items(), depth=2)
    assert next(early) == -0.2
    early.close()
    assert len(made) <= 3
    assert threading.current_thread() not in made
    with pytest.raises(ZeroDivisionError):
        list(ahead(items()))


@pytest.mark.parametrize("model", ["cfar", "ships"])
@pytest.mark.parametrize("side", [500, SHAPE[0]])
def test_each_pixel_is_read_once(model, side, tmp_path, monkeypatch):
    file = write_tiff(tmp_path / "a.tif", as_counts(sea(SHIPS[:2], ship=4, shape=(side, side))))
    sizes = []
    read = gdal.read_stored
    monkeypatch.setattr(gdal, "read_stored", lambda *given: sizes.append((pixels := read(*given)).size) or pixels)
    monkeypatch.setattr("sartorch.detect.tiling._STRIP", 1 << 19)
    monkeypatch.setattr("sartorch.detect.tiling._MOST_KEPT", 1 << 22)
    assert len(sartorch.find_targets(file, model, tile=1024)) == 2
    assert 1 <= sum(sizes) / side**2 < 1.05


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "most_operations", "most_waits"),
    [("ca", 1800, 85), ("os", 2200, 100), ("ships", 2000, 100)],
)
def test_a_scene_travels_once_as_it_is_stored(model, most_operations, most_waits, scene_file):
    detector = sartorch.load(model) if model == "ships" else SceneCFAR(model)
    with open_scene(scene_file) as scene:
        expected = detector.search(scene)
        with stand_in_gpu() as counts:
            detector.to(GPU)
            reset(counts)
            found = detector.search(scene).to(CPU)
    assert len(found) == len(SHIPS)
    assert_close((found.boxes, found.scores), (expected.boxes, expected.scores), atol=1e-3, rtol=1e-4)
    passes = 2 if model == "ships" else 1  # which looks at the first strip for its white
    assert 1 <= counts.copies.pop(torch.uint16) / (2 * SHAPE[0] * SHAPE[1]) <= passes
    assert counts.copies.total() < 100_000
    assert counts.operations.total() <= most_operations
    assert counts.waits <= most_waits
    assert model == "ships" or counts.in_float64.total() == 0


def test_a_mask_on_the_gpu(scene_file):
    mask = torch.zeros(SHAPE, dtype=torch.bool)
    mask[:, :1000] = True
    with open_scene(scene_file) as scene, stand_in_gpu():
        found = SceneCFAR().to(GPU).search(scene, mask).to(CPU)
    assert len(found) == sum(x > 1000 for x, _ in SHIPS)


@pytest.mark.parametrize(
    ("kind", "gain"), [(TwoParameterCFAR, 1.0), *((CellAveragingCFAR, gain) for gain in (1e-25, 1.0, 1e22))]
)
def test_float32_keeps_the_alarms_beside_a_target_60_db_over_the_sea(kind, gain):
    x = rayleigh(1, 300, 300)
    x[:, 140:150, 140:160] = 1000
    cfar = kind(1e-2)
    expected = cfar.alarms(x.double())
    with stand_in_gpu() as counts:
        alarms = cfar.alarms((gain * x).to(GPU)).cpu()
    assert expected.sum() > 500
    assert torch.equal(alarms, expected)
    assert (counts.in_float64.total(), counts.waits) == (0, 2)


def test_tiles_side_by_side_give_what_one_thread_does(scene_file):
    with open_scene(scene_file) as scene, threads_at_most(1):
        alone = SceneCFAR().search(scene, tile=1024)
        torch.set_num_threads(2)
        together = SceneCFAR().search(scene, tile=1024)
        assert torch.get_num_threads() == 2
    assert_close(vars(together), vars(alone))


def assert_same_targets(found, expected):
    assert len(expected) >= 3
    assert_close(vars(found), vars(expected), atol=2e-3, rtol=0, equal_nan=True)


def detector_named(name):
    return sartorch.load(name) if name == "ships" else SceneCFAR(name)


@pytest.mark.parametrize(
    ("model", "dtype"), [("ships", torch.uint8), ("ships", torch.uint16), ("ca", torch.uint8), ("fixed", torch.uint16)]
)
def test_wide_tiles_of_stored_integers_give_what_the_whole_image_in_floats_does(model, dtype):
    amplitude = torch.from_numpy(sea(SHIPS[:6], shape=(1001, 1075))).sqrt()  # neither side is of whole blocks
    image = (12 * amplitude / amplitude.median()).clamp_max(255).round()
    image[:, :70] = image[::9, ::7] = 0
    detector = detector_named(model)
    assert_same_targets(detector.search(image.to(dtype), tile=480), detector.search(image))


def test_an_8_bit_scenes_coarser_tiles_hold_sums_and_a_level_to_match():
    image = MaskedImage((40 * rayleigh(201, 303)).clamp_max(255).byte())
    means, sums = (image.tiles(128, 32, torch.ones(()), range(1, 3), as_stored=each) for each in (False, True))
    means = {tile.scale: tile.pixels for tile in means if tile.core[:2] == [0, 0]}
    for tile in (tile for tile in sums if tile.core[:2] == [0, 0]):
        expected = means.pop(tile.scale)
        assert tile.pixels.dtype == torch.uint16
        assert torch.equal(tile.pixels[:, : expected.shape[1]].float() / tile.level, expected)
    assert not means


@pytest.mark.parametrize("model", ["ships", "ca"])
def test_leaving_out_masked_columns_and_rows_changes_nothing(model, scene_file, monkeypatch):
    monkeypatch.setattr(tiling, "_STRIP", 1 << 18)
    rows, columns = torch.meshgrid(*map(torch.arange, SHAPE), indexing="ij")
    mask = ((columns - rows).abs() > 171) | (rows > 1500)  # all but a slanting channel, which ends
    mask[:900, 2100:] = False  # and a bay, far from it
    detector = detector_named(model)
    with open_scene(scene_file) as scene:
        found = detector.search(scene, mask, tile=1024)
    assert_same_targets(found, detector.search(read_image(scene_file).masked_fill(mask, torch.nan), tile=4096))


def test_tiles_that_a_user_asks_for_have_the_scenes_level():
    image = rayleigh(1, 300, 300)[0]
    [tile] = Prescreener().tiles(MaskedImage(image))
    assert_close(tile.level.float(), image.mean())


def test_blur_matrices_are_built_once():
    with stand_in_gpu() as counts:
        chips = simulate_chips(1).images[0][None].to(GPU)
        GaussianSmooth(2.0)(chips)
        assert counts.operations["exp"] == 1
        reset(counts)
        GaussianSmooth(2.0)(chips)
    assert counts.operations["exp"] == 0


def small_scene():
    return torch.from_numpy(sea([(60, 40)], shape=(160, 160))).sqrt(), torch.tensor([[58.0, 35, 62, 45]])


def test_a_step_of_dense_training_makes_the_host_wait_for_nothing(tmp_path):
    image, boxes = small_scene()
    targets = sartorch.detect.Instances(boxes)
    crops = objective.CropObjective([prepare(MaskedImage(image), targets, range(2), Store(tmp_path))], 4, GPU)
    network = sartorch.load("ships").network.trainable_copy().train()
    batch = crops.batch(generator(0), Share(0, 1))
    expected = objective.dense_loss(copy.deepcopy(network)(batch[0]), batch[1]) / 4
    with stand_in_gpu() as counts:
        network.to(GPU)
        crops._ahead = iter([torch.utils._pytree.tree_map(lambda part: part.pin_memory(), batch)])
        reset(counts)
        loss = crops.training_loss(network, 0, 0, generator(0), Share(0, 1))
        assert counts.waits == 0
        assert_close(loss.detach().cpu(), expected.detach())


@pytest.mark.slow
def test_workers_cut_the_same_crops(monkeypatch):
    image, boxes = small_scene()

    def weights(workers):
        monkeypatch.setattr(loading, "worker_count", lambda *given: workers)
        trainer = Trainer(2, 2, optimizer="muon", validation_fraction=0)
        return DenseDetector(trainer, widths=[4, 4, 4, 4]).fit([image], [boxes]).network.state_dict()

    inline = weights(0)
    cut_by = []
    batch = objective.CropObjective.batch
    monkeypatch.setattr(
        objective.CropObjective, "batch", lambda *given, **more: cut_by.append(1) or batch(*given, **more)
    )
    assert_close(weights(1), inline, atol=0, rtol=0)
    assert not cut_by  # in this process


def test_counts_wait_for_their_tiles_in_16_bits(scene_file, monkeypatch):
    cut = tiling._Cutter.cut
    held = set()
    monkeypatch.setattr(tiling._Cutter, "cut", lambda own, strip: held.add(strip[0].dtype) or cut(own, strip))
    with open_scene(scene_file) as scene:
        first, *_ = MaskedImage(scene.polarisations[0]).tiles(2048, 0, level=torch.ones(()))
    assert held == {torch.uint16}
    assert first.pixels.dtype == torch.float32
    assert torch.equal(first.pixels, read_image(scene_file)[:2048, :2048])
