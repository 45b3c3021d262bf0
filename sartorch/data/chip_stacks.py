"""Many chips in one array, with their labels in another: in ``.npz``, ``.npy`` and ``.mat`` files."""

import math
import re
from collections import defaultdict
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch

from sartorch.data.chipset import Chip
from sartorch.data.decoding import Reading
from sartorch.data.names import is_plain_folder, means_unlabelled
from sartorch.errors import InputError
from sartorch.io.bands import polarisation_in
from sartorch.io.channels import ALL
from sartorch.io.formats.arrays import MOST_CHANNELS, SAMPLE_IMAGE, Variable, from_array, variables_in
from sartorch.io.labels.names import first_split, split_in_words
from sartorch.io.learnt import LearntBand, LearntScale
from sartorch.io.source import BandChoice, log_notes, reading
from sartorch.io.values import infer_scale, to_amplitude, to_complex64

_SUFFIXES = (".npz", ".npy", ".mat")
_MAX_FILES = 48  # of a folder; more are taken for a file a chip, and are not opened to make sure
_MAX_POLARIMETRIC = 9  # without labels, so few images may be the channels of one chip
_WORD = re.compile(r"[A-Z]+(?![a-z])|[A-Z]?[a-z]+")
_FIELDS = {
    "label": {"label", "labels", "y", "class", "classes", "target", "targets", "gt", "lbl", "lab", "category"},
    "azimuth": {"azimuth", "azimuths", "az", "aspect"},
    "depression": {"depression", "depressions"},
    "group": {"group", "groups"},
}
_CLASS_NAMES = {"names", "name", "classes", "categories", "classnames"}


class _Array(NamedTuple):
    """A variable of a file, with the words and the split in its own name and in the file's."""

    file: Path
    variable: Variable
    words: set[str]
    split: str

    def load(self) -> np.ndarray:
        with reading(self.file):
            return self.variable.load()

    def long_sides(self) -> list[int]:
        return [side for side in self.variable.shape if side != 1]


def read_stacks(files: list[Path], root: Path, options: Reading) -> tuple[list[Chip], set[Path]]:
    """Read all the stacks among ``files``. Return their chips, and the files that they and their labels came from."""
    by_folder = defaultdict(list)
    for file in files:
        if file.suffix.lower() in _SUFFIXES and not file.name.startswith("."):
            by_folder[file.parent].append(file)
    chips = []
    used = set()
    for candidates in by_folder.values():
        if len(candidates) > _MAX_FILES:
            candidates = [file for file in candidates if file.suffix.lower() == ".npz"][:_MAX_FILES]
        arrays = [array for file in candidates for array in _arrays_in(file, root)]
        stacks = [array for array in arrays if _is_stack(array, arrays)]
        others = [array for array in arrays if array not in stacks]
        for stack in stacks:
            chips += _chips_of(
                stack, others, root, options, alone_in_file=[each.file for each in stacks].count(stack.file) == 1
            )
        if stacks:
            used |= {array.file for array in arrays if array in stacks or not _is_chip(array)}
    return chips, used


def _arrays_in(file: Path, root: Path) -> list[_Array]:
    """List a file's arrays. An unreadable file that may be a single chip has none, and is reported with the chips."""
    try:
        with reading(file):
            variables = variables_in(file)
    except InputError:
        if file.suffix.lower() == ".npz" or _words(file.stem) & _FIELDS["label"]:
            raise
        return []
    if any(
        variable.name == SAMPLE_IMAGE and np.count_nonzero(np.array(variable.shape) > 1) == 2 for variable in variables
    ):
        return []  # one chip, whatever else lies beside it
    folders = file.relative_to(root).parent.parts
    arrays = []
    for variable in variables:
        words = _words(variable.name) | (_words(file.stem) if len(variables) == 1 else set())
        split = first_split([*sorted(words), *sorted(_words(file.stem)), *folders])
        arrays.append(_Array(file, variable, words, split))
    return arrays


def _words(name: str) -> set[str]:
    spaced = re.sub(r"^([xy])(?=train|test|val)|(train|test)(?=[a-z]{1,6}$)(?!ing)", r"\g<0>_", name)
    return {word.lower() for word in _WORD.findall(spaced)}


def _is_chip(array: _Array) -> bool:
    return array.variable.is_numeric and len(array.long_sides()) > 1 and not array.words & _FIELDS["label"]


def _is_stack(array: _Array, arrays: list[_Array]) -> bool:
    """Return whether an array has an axis more than an image has, or labelled rows that are flattened squares."""
    sides = array.long_sides()
    if not array.variable.is_numeric or len(sides) not in (2, 3, 4):
        return False
    if len(sides) == 4 or (len(sides) == 3 and min(sides) > MOST_CHANNELS):
        return True
    if len(sides) == 3 or not _is_chip(array):
        return False
    counts = {each.long_sides()[0] for each in arrays if each.words & _FIELDS["label"] and each.long_sides()}
    return any(count in counts and _flat_side(other) for count, other in (sides, sides[::-1]))


def _flat_side(pixels: int) -> int:
    """Return the side of a square of so many pixels, or 0 if there is none that is large enough for a chip."""
    side = math.isqrt(pixels)
    return side if side * side == pixels and side >= 8 else 0


def _chips_of(stack: _Array, others: list[_Array], root: Path, options: Reading, alone_in_file: bool) -> list[Chip]:
    is_pool = means_unlabelled([*stack.words, *stack.file.relative_to(root).parent.parts])
    labels = None if is_pool else _companion(stack, others, "label", set(stack.long_sides()))
    pixels = _chips_first(stack, None if labels is None else labels.long_sides())
    columns: dict[str, list[Any]] = {"label": [""] * len(pixels)}
    if not is_pool:
        columns["label"] = _labels(stack, labels, others, len(pixels), root)
    converters: dict[str, Callable[[Any], Any]] = {"azimuth": _angle, "depression": _angle, "group": _text}
    for field, convert in converters.items():
        if column := _companion(stack, others, field, {len(pixels)}):
            with reading(column.file):
                columns[field] = [convert(value) for value in column.variable.load().ravel()]
    prefix = stack.file.relative_to(root).as_posix() + ("" if alone_in_file else f":{stack.variable.name}")
    return [
        Chip(
            f"{prefix}#{index}",
            split=stack.split,
            image=image,
            **{field: values[index] for field, values in columns.items()},
        )
        for index, image in enumerate(_images(stack.file, pixels, options, prefix))
    ]


def _companion(stack: _Array, others: list[_Array], field: str, counts: set[int]) -> _Array | None:
    """Return the array of this field that has a value for each chip: the nearest in name, if there are several."""
    named_otherwise = set().union(*(words for name, words in _FIELDS.items() if name != field))

    def fits(array: _Array) -> bool:
        sides = array.long_sides()
        is_named = bool(array.words & _FIELDS[field])
        is_one_hot = field == "label" and is_named and len(sides) == 2
        has_no_name = field == "label" and array.file == stack.file and not array.words & named_otherwise
        one_each = (len(sides) == 1 or is_one_hot) and not counts.isdisjoint(sides)
        return one_each and (is_named or has_no_name) and array.split in ("", stack.split)

    def nearness(array: _Array) -> tuple[Any, ...]:
        shared = set(re.split(r"[\W_]", array.file.stem)) & set(re.split(r"[\W_]", stack.file.stem))
        return array.file == stack.file, bool(array.words & _FIELDS[field]), array.split == stack.split, len(shared)

    best, *rest = [*sorted(filter(fits, others), key=nearness, reverse=True), None]
    if best is not None and rest[0] is not None and nearness(best) == nearness(rest[0]):
        raise InputError(
            f"The {field}s of {stack.file} could be {best.variable.name} or {rest[0].variable.name}. "
            f"Keep one of them beside it, named {field}s."
        )
    return best


def _chips_first(stack: _Array, label_sides: list[int] | None) -> np.ndarray:
    """Load a stack as ``[N, ...]``. NumPy's users put the axis of the chips first, and MATLAB's mostly last."""
    pixels = np.squeeze(stack.load())
    is_matlab = stack.file.suffix.lower() == ".mat"
    first, last = pixels.shape[0], pixels.shape[-1]
    if label_sides and (first in label_sides) != (last in label_sides):
        is_last = last in label_sides
    elif pixels.ndim == 3 and (first == pixels.shape[1]) != (last == pixels.shape[1]):
        is_last = first == pixels.shape[1] and (is_matlab or bool(label_sides))  # chips are mostly square
    else:
        is_last = is_matlab and last > MOST_CHANNELS
    pixels = np.moveaxis(pixels, -1, 0) if is_last else pixels
    if pixels.ndim == 2:
        side = _flat_side(pixels.shape[1])
        pixels = pixels.reshape(len(pixels), side, side, order="F" if is_matlab else "C")
    return pixels


def _labels(stack: _Array, labels: _Array | None, others: list[_Array], count: int, root: Path) -> list[str]:
    """Return each chip's label from the array of labels or, without one, the name of the stack's folder or file."""
    if labels is None:
        unmatched_labels = [
            array for array in others if array.words & _FIELDS["label"] and len(array.long_sides()) == 1
        ]
        parts = [*stack.file.relative_to(root).parent.parts, stack.file.stem]
        own_names = [part for part in parts if not split_in_words([part])]
        if unmatched_labels or not own_names or min(stack.long_sides()) <= _MAX_POLARIMETRIC:
            raise InputError(
                f"{stack.file} has the shape {list(stack.variable.shape)}, and no array beside it labels each chip. "
                "Save one named labels, or one image in each file."
            )
        return [next((name for name in own_names if not is_plain_folder(name)), "")] * count
    values = np.squeeze(labels.load())
    if values.ndim == 2:
        values = values if len(values) == count else values.T
        if not (np.isin(values, (0, 1)).all() and (values.sum(1) == 1).all()):
            raise InputError(f"{labels.file} has several labels for a chip. Save one class for each.")
        values = values.argmax(1)
    if len(values) != count:
        raise InputError(
            f"{stack.file} holds {count} chips, and {labels.file} {len(values)} labels. Correct one of them."
        )
    if values.dtype.kind in "fc" and not (np.isfinite(values).all() and (values == values.real.round()).all()):
        raise InputError(f"{labels.file} has labels that are not whole numbers. Save one class for each chip.")
    return _named(list(map(_text, values)), [array for array in others if array is not labels])


def _named(labels: list[str], others: list[_Array]) -> list[str]:
    """Replace class numbers by the names in an array beside them. They count from 0 or, if need be, from 1."""
    for array in others:
        if not array.variable.is_numeric and array.words & _CLASS_NAMES:
            listed = list(map(_text, array.load().ravel()))
            for first in (0, 1):
                with suppress(KeyError):
                    name_of = {str(number): name for number, name in enumerate(listed, first)}
                    return [name_of[label] for label in labels]
    return labels


def _text(value: Any) -> str:
    if isinstance(value, bytes):
        return value.decode(errors="replace").strip()
    return value.strip() if isinstance(value, str) else f"{float(np.real(value)):.15g}"


def _angle(value: Any) -> float | None:
    return float(value) if math.isfinite(float(value)) else None


def _images(file: Path, pixels: np.ndarray, options: Reading, name: str) -> list[torch.Tensor]:
    """Return each chip with its channels. Stacks of one polarisation each are left for ``read_chips`` to join."""
    with reading(file):
        bands: Sequence[BandChoice] = [
            None if isinstance(options.band, LearntBand) and pixels.ndim == 3 else options.band
        ]
        if options.bands == ALL:
            bands = from_array("NumPy", pixels[0], None).radar_bands() or bands
        elif options.bands and not (pixels.ndim == 3 and polarisation_in(name)):
            bands = options.bands
    numbered = [int(band) if isinstance(band, str) and band.isdecimal() else band for band in bands]
    channels = [_one_band(file, pixels, band, options.scale, options.phase) for band in numbered]
    return channels[0] if len(channels) == 1 else list(map(torch.stack, zip(*channels, strict=True)))


def _one_band(file: Path, pixels: np.ndarray, band: BandChoice, scale: str, phase: bool) -> list[torch.Tensor]:
    """Return one band of each chip as ``open_image`` would read it, with one scale for the whole stack."""
    everything = slice(None), slice(None)
    with reading(file):
        sources = [from_array("NumPy", chip, band) for chip in pixels]
        notes = list(sources[0].notes)
        if isinstance(scale, LearntScale) and not scale.holds_for(sources[0], sources[0].pixels(*everything)):
            scale = "auto"
        if scale == "auto":
            sample = [source.pixels(*everything) for source in sources[:: 1 + len(sources) // 64]]  # up to 64 chips
            scale = infer_scale(np.concatenate(sample), notes)
        stored = (source.pixels(*everything) for source in sources)
        images = [torch.from_numpy(to_complex64(each) if phase else to_amplitude(each, scale)) for each in stored]
        for index, image in enumerate(images):
            if bool(image.isnan().any()):
                raise InputError(f"its chip {index} has NaN or infinite pixels. Fill them, or leave the chip out.")
    log_notes([(file, notes)])
    return images
