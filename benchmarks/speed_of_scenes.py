"""The cases of ``benchmarks.speed`` that search a scene."""

from functools import partial

import numpy as np
import torch

from benchmarks import inputs, plain
from benchmarks.harness import Case, data_folder
from sartorch import Pipeline
from sartorch.detect import DBSCAN, CellAveragingCFAR, FixedCFAR, OrderedStatisticCFAR, TwoParameterCFAR
from sartorch.io import read_image
from sartorch.preprocess import LeeFilter

PFA = 1e-6
GUARD = 41
WINDOW = 61


def _scene(side: int) -> torch.Tensor:
    """A real scene, repeated to fill a square."""
    return read_image(data_folder() / "scenes/train/scene001.png").repeat(3, 3)[:side, :side].contiguous()


def cell_averaging(device: torch.device, scale: int = 1) -> Case:
    return _cell_averaging(device, "the sea", inputs.sea(inputs.scaled_side(4096, scale)).float())


def cell_averaging_on_land(device: torch.device) -> Case:
    x = _scene(4096)
    x[100::200, 100::200] = 2000  # targets, beside the many alarms of its trees
    return _cell_averaging(device, "fields and trees", x)


def _cell_averaging(device: torch.device, pixels: str, x: torch.Tensor) -> Case:
    import cv2

    on_device, array = x.to(device)[None], x.numpy()
    ours = CellAveragingCFAR(PFA, GUARD, WINDOW)
    factor = np.float32(PFA ** (-1 / (WINDOW**2 - GUARD**2)) - 1)

    def peer() -> np.ndarray:
        power = array * array
        ring = cv2.boxFilter(power, -1, (WINDOW, WINDOW), normalize=False)
        ring -= cv2.boxFilter(power, -1, (GUARD, GUARD), normalize=False)
        ring *= factor
        return power > ring

    return Case(
        f"cell-averaging CFAR, guard {GUARD}, window {WINDOW}, {len(x)}² of {pixels}",
        lambda: ours.alarms(on_device),
        {"OpenCV's box filters": peer},
        _same_alarms,
        plain=lambda: plain.cell_averaging(on_device[0], float(factor), GUARD, WINDOW),
        least_bytes=5 * x.numel(),
    )


def _same_alarms(ours: torch.Tensor, theirs: np.ndarray, least: int = 400) -> None:
    inner = (slice(WINDOW, -WINDOW),) * 2  # each treats the image's edge in its own way
    assert theirs[inner].sum() >= least
    assert (ours[0].cpu().numpy() != theirs)[inner].sum() <= 0.001 * theirs.sum()


def two_parameter(device: torch.device, scale: int = 1) -> Case:
    import cv2

    x = inputs.sea(inputs.scaled_side(4096, scale)).float()
    on_device, array = x.to(device)[None], x.numpy()
    ours, cells = TwoParameterCFAR(PFA, GUARD, WINDOW), WINDOW**2 - GUARD**2
    deviations = float(ours._deviations(torch.tensor(cells)))

    def ring_mean(values: np.ndarray) -> np.ndarray:
        outer, inner = (cv2.boxFilter(values, -1, (side, side), normalize=False) for side in (WINDOW, GUARD))
        return (outer - inner) / np.float32(cells)

    def peer() -> np.ndarray:
        mean = ring_mean(array)
        return array > mean + deviations * np.sqrt(np.maximum(ring_mean(array * array) - mean * mean, 0))

    return Case(
        f"two-parameter CFAR, guard {GUARD}, window {WINDOW}, {len(x)}² of the sea",
        lambda: ours.alarms(on_device),
        {"OpenCV's box filters": peer},
        _same_alarms,
        plain=lambda: plain.two_parameter(on_device[0], deviations, GUARD, WINDOW),
        least_bytes=5 * x.numel(),
    )


def ordered_statistic_at_sea(device: torch.device, scale: int = 1) -> Case:
    """The CPU's peer is sartorch itself. SciPy's rank filter would take minutes for a ring of this size."""
    x = inputs.sea(inputs.scaled_side(1024, scale)).float()[None]
    x[:, 50::100, 50::100] = 2000
    on_device = x.to(device)
    ours, cells = OrderedStatisticCFAR(PFA, GUARD, WINDOW), WINDOW**2 - GUARD**2
    return Case(
        f"ordered-statistic CFAR, guard {GUARD}, window {WINDOW}, {x.shape[1]}² of the sea",
        lambda: ours.alarms(on_device),
        {"sartorch on the CPU": lambda: ours.alarms(x)[0].numpy()},
        partial(_same_alarms, least=50),
        plain=lambda: plain.ordered_statistic(on_device[0], ours._factors[cells], ours._ranks[cells], GUARD, WINDOW),
        least_bytes=5 * x.numel(),
    )


def ordered_statistic(device: torch.device) -> Case:
    """The image is small, since SciPy's rank filter takes seconds even so."""
    from scipy.ndimage import rank_filter

    x = _scene(512)
    x[25::50, 25::50] = 2000
    on_device, array = x.to(device)[None], x.numpy()
    ours, cells = OrderedStatisticCFAR(PFA, GUARD, WINDOW), WINDOW**2 - GUARD**2
    ring = np.pad(np.zeros((GUARD, GUARD), bool), (WINDOW - GUARD) // 2, constant_values=True)
    rank, factor = int(ours._ranks[cells]), np.float32(ours._factors[cells])
    return Case(
        f"ordered-statistic CFAR, guard {GUARD}, window {WINDOW}, {len(x)}² of fields and trees",
        lambda: ours.alarms(on_device),
        {"SciPy's rank filter": lambda: array / factor > rank_filter(array, rank - 1, footprint=ring)},
        partial(_same_alarms, least=50),
    )


def prescreening(device: torch.device) -> Case:
    import cv2
    from sklearn.cluster import DBSCAN as Theirs

    x = read_image(data_folder() / "scenes/train/scene001.png")
    on_device, array = x.to(device)[None], x.numpy()
    ours = Pipeline(LeeFilter(3), FixedCFAR(0.01), DBSCAN(10, 3))

    def peer() -> np.ndarray:
        mean = cv2.blur(array, (3, 3))
        variance = cv2.blur(array * array, (3, 3)) - mean * mean
        gain = np.maximum(0, 1 - np.float32(4 / np.pi - 1) * mean * mean / np.maximum(variance, 1e-12))
        filtered = mean + gain * (array - mean)
        points = np.argwhere(filtered > np.sqrt(-4 * np.log(0.01) / np.pi) * filtered.mean())
        labels = np.full(array.shape, -1)
        labels[tuple(points.T)] = Theirs(10, min_samples=3, n_jobs=torch.get_num_threads()).fit_predict(points)
        return labels

    def check(first: torch.Tensor, second: np.ndarray) -> None:
        # OpenCV mirrors the image's edge, and so differs in the outermost pixels.
        assert ((first[0].cpu().numpy() >= 0) != (second >= 0)).sum() < 0.01 * (second >= 0).sum()
        assert abs(int(first.max()) - second.max()) <= 0.02 * second.max()

    return Case(
        f"Lee, CFAR and DBSCAN, {x.shape[0]} × {x.shape[1]}",
        lambda: ours(on_device),
        {"OpenCV, scikit-learn": peer},
        check,
    )
