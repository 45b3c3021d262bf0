"""Finding test data that is also training data: identical chips and scenes, and augmented copies of chips."""

import hashlib
from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn.functional import affine_grid, avg_pool2d, grid_sample, interpolate, normalize

from sartorch.core.channels import mean_channel
from sartorch.core.runtime.devices import permutation
from sartorch.data import ChipSet, SceneSet
from sartorch.data.chipset import Chip

# The limits of the search for augmented copies were chosen on real chips of four sensors.
_SIDE = 64  # larger chips are shrunk to this for the comparison
_LEAST_SIDE = 24  # a smaller chip has too little speckle to tell by
_LEAST_CORRELATION = 0.55
_AT_RIGHT_ANGLES = 1000  # so many test chips are tried mirrored and turned by right angles
_AT_ANY_ANGLE = 32  # and so many of those in steps of 3°


def duplicate_chips(train: ChipSet, test: ChipSet, augmented_too: bool = True) -> list[str]:
    """Return warnings of test chips that copy training chips, and of identical chips with different labels."""
    trained = list(zip(_pixel_digests(train), train, strict=True))
    tested = list(zip(_pixel_digests(test), test, strict=True))
    originals = dict(trained)
    duplicates = [(chip, originals[digest]) for digest, chip in tested if digest in originals]
    notes = []
    if duplicates:
        copy, original = duplicates[0]
        notes.append(
            f"{len(duplicates)} test chips are identical to training chips, such as {copy.name} to {original.name}. "
            "The figures are too good until those duplicates are removed."
        )
    others = test.of(chip for digest, chip in tested if augmented_too and digest not in originals)
    return notes + _augmented_notes(train, others) + _conflicting_labels(trained + tested)


def _augmented_notes(train: ChipSet, test: ChipSet) -> list[str]:
    if train.simulated or not test:
        return []
    copies, tried = augmented_copies(train.images, test.images)
    if not copies:
        return []
    copy, original = min(copies.items())
    return [
        f"At least {len(copies)} of {tried} test chips are augmented copies of training chips, such as "
        f"{test.chips[copy].name} of {train.chips[original].name}. This leak makes the figures too good. Remove the "
        "copies, or give those of each chip one group in a chips.csv."
    ]


def _conflicting_labels(chips: list[tuple[bytes, Chip]]) -> list[str]:
    firsts: dict[bytes, Chip] = {}
    pairs = [(first, chip) for digest, chip in chips if (first := firsts.setdefault(digest, chip)).label != chip.label]
    if not pairs:
        return []
    first, second = pairs[0]
    return [
        f"{len(pairs)} chips are identical to others with different labels, such as {second.name} ({second.label}) to "
        f"{first.name} ({first.label}). Correct or remove them."
    ]


def duplicate_scenes(train: SceneSet, test: SceneSet) -> list[str]:
    """Return a warning if any test file is identical to a training file."""
    sizes = _file_sizes(train) & _file_sizes(test)  # no other file need be read
    trained = _names_by_digest(train, sizes)
    duplicates = [name for digest, name in _names_by_digest(test, sizes).items() if digest in trained]
    if not duplicates:
        return []
    return [f"{len(duplicates)} test scenes are identical to training scenes, such as {duplicates[0]}."]


def _pixel_digests(chips: ChipSet) -> list[bytes]:
    return [hashlib.sha1(image.contiguous().numpy().data, usedforsecurity=False).digest() for image in chips.images]


def _file_sizes(scenes: SceneSet) -> set[int]:
    return {scene.file.stat().st_size for scene in scenes if scene.file}


def _names_by_digest(scenes: SceneSet, sizes: set[int]) -> dict[bytes, str]:
    names = {}
    for scene in scenes:
        if scene.file and scene.file.stat().st_size in sizes:
            with scene.file.open("rb") as file:
                digest = hashlib.file_digest(file, "sha256").digest()
            names[digest] = scene.name
    return names


def augmented_copies(train: Sequence[Tensor], test: Sequence[Tensor]) -> tuple[dict[int, int], int]:
    """Map each test chip that is a copy to its training chip, by index, and count the test chips that were tried.

    A copy may be brightened, compressed, resized, mirrored, turned, shifted a little, or have some noise added. It is
    found by its speckle, which two acquisitions never share. Only the signs of the pixels' differences from their
    neighbours count, so brightness and contrast do not.
    """
    side = min(_SIDE, int(torch.tensor([min(image.shape[-2:]) for image in train], device="cpu").median()))
    if side < _LEAST_SIDE:
        return {}, 0
    tried = permutation(len(test), 0)[:_AT_RIGHT_ANGLES].tolist()
    parts = (train[start : start + 1024] for start in range(0, len(train), 1024))
    spectra = torch.cat([_spectra(_speckle(_resized(part, side))) for part in parts])
    copies: dict[int, int] = {}
    for some, step, at_once in ((tried, 90, 128), (tried[:_AT_ANY_ANGLE], 3, 4)):
        for positions in (some[start : start + at_once] for start in range(0, len(some), at_once)):
            variants = _orientations(_speckle(_resized([test[each] for each in positions], side)), step)
            similarity, nearest = (_spectra(variants.flatten(0, 1)) @ spectra.T).max(1)
            rows, best = range(len(variants)), similarity.view(len(variants), -1).argmax(1)
            originals = nearest.view(len(variants), -1)[rows, best].tolist()
            correlations = _correlations(variants[rows, best], _speckle(_resized([train[i] for i in originals], side)))
            copies |= {positions[row]: originals[row] for row in rows if correlations[row] > _LEAST_CORRELATION}
    return copies, len(tried)


def _resized(images: Sequence[Tensor], side: int) -> Tensor:
    """Resize the chips to ``[N, 1, side, side]`` on the CPU."""
    are_alike = len({image.shape for image in images}) == 1
    batches = [torch.stack(list(images))] if are_alike else [each[None] for each in images]
    return torch.cat(
        [interpolate(mean_channel(each)[:, None].float().cpu(), (side, side), mode="area") for each in batches]
    )


def _speckle(images: Tensor) -> Tensor:
    """Return the sign of each pixel's difference from its neighbours, in a round window that rotation preserves."""
    details = images - avg_pool2d(images, 5, stride=1, padding=2, count_include_pad=False)
    places = torch.linspace(-1, 1, images.shape[-1], device="cpu")
    window = (4 * (1 - torch.hypot(places[:, None], places))).clamp(0, 1)
    return details.sign() * (details.abs() > 1e-4 * images.abs()) * window


def _orientations(images: Tensor, step: int) -> Tensor:
    """Rotate each image and its mirror image through 180° in steps of ``step``: ``[N, variants, 1, H, W]``."""
    angles = torch.arange(0, 180, step, device="cpu").deg2rad()
    cos, sin, zero = angles.cos(), angles.sin(), torch.zeros_like(angles)
    turns = torch.stack([cos, -sin, zero, sin, cos, zero], 1).view(-1, 2, 3)
    grid = affine_grid(turns, [len(turns), 1, *images.shape[2:]], align_corners=False)
    turned = grid_sample(images.transpose(0, 1).expand(len(turns), -1, -1, -1), grid, align_corners=False)
    return torch.cat([turned, turned.flip(-1)]).transpose(0, 1)[:, :, None]


def _spectra(images: Tensor) -> Tensor:
    """Describe each image by the detail of its low-frequency magnitudes, which a shift or a half turn preserves."""
    reach = images.shape[-1] // 4
    magnitudes = torch.fft.rfft2(images).roll(reach, -2)[..., : 2 * reach + 1, : reach + 1].abs()
    return normalize((magnitudes - avg_pool2d(magnitudes, 5, stride=1, padding=2, count_include_pad=False)).flatten(1))


def _correlations(images: Tensor, others: Tensor) -> Tensor:
    """Return each pair's highest correlation at any shift, with the image as it is or turned by 180°."""
    both = torch.cat([images, images.flip(-1, -2)], 1)
    products = torch.fft.irfft2(torch.fft.rfft2(both) * torch.fft.rfft2(others).conj(), images.shape[2:])
    norms = images.flatten(1).norm(dim=1) * others.flatten(1).norm(dim=1)
    return products.amax([1, 2, 3]) / norms.clamp_min(images.shape[-1] ** 2 / 8)  # the floor is for flat chips
