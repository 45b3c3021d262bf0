"""The cache of what is computed once for a set of chips. It lies in the user's cache folder, away from the data."""

import hashlib
import logging
from collections.abc import Callable
from contextlib import suppress

import safetensors
import safetensors.torch
from torch import Tensor

import sartorch
from sartorch.data.chipset import Chip
from sartorch.data.provenance import digest
from sartorch.errors import InputError
from sartorch.io.atomic import cache_folder, write_file
from sartorch.io.channels import polarisation_files
from sartorch.io.files import parts_of
from sartorch.survey.models import tensor_digest

log = logging.getLogger(__name__)

_MOST_BYTES = 2 << 30  # beyond this, the entries that were used longest ago are deleted
_WHOLE_FILES = (".png", ".jpg", ".jpeg", ".npy")  # which depend on no other file


def content_digest(chip: Chip, with_polarisations: bool) -> str:
    """Return a digest of a chip's files or pixels. Its name and its place do not count, and nothing is decoded."""
    if chip.file is None:
        return tensor_digest([] if chip.image is None else [chip.image])
    found = hashlib.sha256()
    for file in [chip.file, *(polarisation_files(chip.file).values() if with_polarisations else [])]:
        for part in [file] if file.suffix.lower() in _WHOLE_FILES else parts_of(file):
            with suppress(OSError):  # it is reported when the chip is read
                found.update(part.read_bytes())
    return found.hexdigest()


def cached(key: object, compute: Callable[[], dict[str, Tensor]]) -> dict[str, Tensor]:
    """Return the tensors that are stored under ``key``, on the CPU. If they are missing or damaged, compute them."""
    folder = cache_folder() / "features"
    file = folder / f"{digest((key, sartorch.__version__), digits=32)}.features"
    with suppress(OSError, safetensors.SafetensorError):
        tensors = safetensors.torch.load_file(file)
        with suppress(OSError):
            file.touch()
        return tensors
    tensors = {name: tensor.cpu().contiguous() for name, tensor in compute().items()}
    try:
        total = 0
        for kept in sorted(folder.glob("*.features"), key=lambda each: each.stat().st_mtime, reverse=True):
            total += kept.stat().st_size
            if total > _MOST_BYTES:
                kept.unlink(missing_ok=True)
        write_file(file, safetensors.torch.save(tensors))
    except (InputError, OSError):
        log.warning("The features cannot be kept in %s. Set XDG_CACHE_HOME to a folder with room for them.", folder)
    return tensors
