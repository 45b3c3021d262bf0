"""The contract of a detector, as checks. Each takes a fitted one, and its docstring says what it asks for."""

import tempfile
from collections.abc import Collection
from pathlib import Path

import torch
from torch import Tensor
from torch.testing import assert_close

from sartorch.core.runtime.devices import generator
from sartorch.detect import Detector, Instances
from sartorch.detect.boxes.geometry import centres
from sartorch.errors import NotFittedError
from sartorch.io import export
from sartorch.testing.suite import raises, reloaded, require, run_checks

#: Some lie across the seams of 128-pixel tiles.
SHIPS = ((116, 60, 140, 68), (252, 116, 260, 140), (40, 252, 64, 260), (300, 300, 308, 324))


def sea(seed: int) -> Tensor:
    """Draw speckle with long bright ``SHIPS``, and square rocks that are dimmer."""
    image = torch.randn(384, 400, 2, generator=generator(seed)).norm(dim=2)
    for left, top, right, bottom in SHIPS:
        image[top:bottom, left:right] += 12
    for place in (20, 180, 340):
        image[place : place + 9, 200:209] += 5
    return image


def finds_something(detector: Detector, image: Tensor) -> None:
    """The detector gives boxes within the image, by falling score. Without any, the other checks show little."""
    boxes, scores = detector(image)
    require(len(boxes) > 0, "It finds nothing. Pass a scene of its own kind.")
    require((scores.diff() <= 0).all(), "The scores do not fall.")
    far_corner = boxes.new_tensor(image.shape[::-1])
    require((boxes[:, :2] >= 0).all() and (boxes[:, 2:] <= far_corner).all(), "A box passes the image's edge.")


def tile_size(detector: Detector, image: Tensor) -> None:
    """The result does not depend on the tile, so the halo in tiling() must cover all that propose() looks at."""
    whole = detector(image)
    for tile in (128, 200, 2048):
        assert_close(_boxes_and_scores(detector.search(image, tile=tile)), whole, atol=1e-2, rtol=1e-3)


def masks_and_gaps(detector: Detector, image: Tensor) -> None:
    """Masked pixels count as NaN does, raise no alarm, and leave the scores finite."""
    middle = len(image) // 2
    mask = torch.zeros_like(image, dtype=torch.bool)
    mask[:middle] = True
    found = detector.search(image, mask)
    assert_close(_boxes_and_scores(found), detector(image.masked_fill(mask, torch.nan)), atol=1e-2, rtol=1e-3)
    require(found.scores.isfinite().all() and (found.boxes[:, 3] > middle).all(), "It answers under the mask.")
    require(centres(found.boxes).isfinite().all(), "A box is not finite.")


def empty_scenes(detector: Detector, image: Tensor) -> None:
    """Zeros, NaN and images of a few pixels give no boxes, and no error."""
    blanks = image.new_zeros(50, 50), image.new_full((50, 50), torch.nan), image.new_ones(1, 1), image.new_ones(70, 3)
    for blank in blanks:
        shapes = detector(blank)[0].shape, detector.search(blank).boxes.shape
        require(shapes == ((0, 4), (0, 4)), f"The boxes have the shapes {shapes}.")


def save_and_load(detector: Detector, image: Tensor) -> None:
    """The constructor's arguments and the state_dict hold all that was learnt."""
    assert_close(reloaded(detector).to(image.device)(image), detector(image), atol=1e-4, rtol=1e-4)


def torchscript(detector: Detector, image: Tensor) -> None:
    """The detector exports to TorchScript, and gives the same there."""
    with tempfile.TemporaryDirectory() as folder:
        export(detector, Path(folder) / "model.pt")
        deployed = torch.jit.load(Path(folder) / "model.pt", map_location=image.device)
    assert_close(deployed(image), detector(image), atol=1e-3, rtol=1e-3)
    require(len(deployed(image.new_zeros(40, 40))[0]) == 0, "It finds something in a black image.")


def default_device(detector: Detector, image: Tensor) -> None:
    """No tensor is made on torch's default device."""
    with torch.device("meta"):
        found = detector.search(image, tile=256)
    assert_close(_boxes_and_scores(found), _boxes_and_scores(detector.search(image, tile=256)))


def autocast(detector: Detector, image: Tensor) -> None:
    """Autocast changes no result, and a half-precision image counts as the same values in float32."""
    for dtype in (torch.bfloat16, torch.float16):
        rounded = image.to(dtype)
        with torch.autocast(image.device.type, dtype):
            found = detector(rounded), _boxes_and_scores(detector.search(rounded))
        assert_close(found, (detector(rounded.float()), _boxes_and_scores(detector.search(rounded.float()))))


def use_before_fit(detector: Detector, image: Tensor) -> None:
    """An unfitted clone of a detector that learns raises NotFittedError."""
    if not (clone := detector.clone()).is_fitted():
        with raises(NotFittedError, "not fitted"):
            clone.search(image)


def _boxes_and_scores(found: Instances) -> tuple[Tensor, Tensor]:
    return found.boxes, found.scores


CHECKS = (
    *(finds_something, tile_size, masks_and_gaps, empty_scenes),
    *(save_and_load, torchscript, default_device, autocast, use_before_fit),
)


def check_detector(detector: Detector, *, image: Tensor | None = None, skip: Collection[str] = ()) -> None:
    """Check that a detector keeps the contract that tiles, masks, model files, GPUs and exports rely on.

    Args:
        detector: It is not changed. If it is not fitted, a clone is, on six scenes with bright bars in speckle.
        image: A scene ``[H, W]`` in which it finds something, of a few hundred pixels a side. By default, one of those.
        skip: Names of checks to leave out, as a failure gives them.

    Raises:
        AssertionError: It lists each check that failed, with what that asks for.
    """
    device = detector.max_extent.device
    if not detector.is_fitted():
        detector = detector.clone().to(device).fit([sea(seed).to(device) for seed in range(6)], [SHIPS] * 6)
    run_checks(type(detector).__name__, CHECKS, skip, detector, (sea(10) if image is None else image).to(device))
