"""The cases of ``benchmarks.speed`` that search a scene."""

import numpy as np
import torch

from benchmarks.harness import Case, data_folder
from benchmarks.releases import import_released
from sartorch import Pipeline
from sartorch.detect import DBSCAN, CellAveragingCFAR, FixedCFAR, OrderedStatisticCFAR
from sartorch.io import read_image
from sartorch.preprocess import LeeFilter

FIRST_RELEASE = "5962c9f"
PFA = 1e-6
GUARD = 41
WINDOW = 61


def _scene(side: int) -> torch.Tensor:
    """A real scene, repeated to fill a square."""
    return read_image(data_folder() / "scenes/train/scene001.png").repeat(3, 3)[:side, :side].contiguous()


def cell_averaging(device: torch.device) -> Case:
    blocks = [read_image(file) for file in sorted((data_folder() / "ls_ssdd").glob("*.jpg"))]
    mosaic = torch.cat([torch.cat(blocks[first : first + 3], 1) for first in (0, 3, 6)])
    return _cell_averaging(device, "Sentinel-1", mosaic[:4096, :4096].contiguous())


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

    def check(first: torch.Tensor, second: np.ndarray) -> None:
        inner = (slice(WINDOW, -WINDOW),) * 2  # OpenCV mirrors the image's edge
        assert second[inner].sum() >= 400
        assert (first[0].cpu().numpy() != second)[inner].sum() <= 0.001 * second.sum()

    name = f"cell-averaging CFAR, guard {GUARD}, window {WINDOW}, 4096² of {pixels}"
    return Case(name, lambda: ours.alarms(on_device), {"OpenCV's box filters": peer}, check)


def ordered_statistic(device: torch.device) -> Case:
    released = import_released(FIRST_RELEASE, "sartorch.detect")
    x = _scene(1024)[None]
    x[:, 50::100, 50::100] = 2000
    on_device = x.to(device)
    ours, theirs = (kind(PFA, GUARD, WINDOW) for kind in (OrderedStatisticCFAR, released.OrderedStatisticCFAR))

    def check(first: torch.Tensor, second: torch.Tensor) -> None:
        assert second.sum() >= 100
        assert torch.equal(first.cpu(), second)

    name = f"ordered-statistic CFAR, guard {GUARD}, window {WINDOW}, 1024²"
    return Case(name, lambda: ours(on_device), {"its first release": lambda: theirs(x)}, check)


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
