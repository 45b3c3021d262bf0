"""``embed``: a chip model's features of image files, as the command ``embed`` gives them."""

import io
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from sartorch.core import Pipeline
from sartorch.errors import InputError
from sartorch.io.atomic import PathLike, write_file
from sartorch.io.files import find_images
from sartorch.io.models.own_code import OwnClasses
from sartorch.survey.given import as_list, check_outputs, files_among
from sartorch.survey.models import file_of, named, open_model, reading_for
from sartorch.survey.predict import decoded_batches, model_input, one_for_each_chip


class Embedding(NamedTuple):
    """The features of some chips."""

    paths: np.ndarray  #: ``[N]`` strings
    features: np.ndarray  #: ``[N, D]``
    unusable: list[str]  #: the files that are left out, for each of which an error was logged


def embed(
    model: PathLike | Pipeline,
    paths: PathLike | Sequence[PathLike],
    output: PathLike | None = None,
    *,
    band: int | str | None = None,
    scale: str = "auto",
    encoding: str | None = None,
    device: str = "auto",
    steps: OwnClasses = (),
) -> Embedding:
    """Return the features that ``Pipeline.embed`` gives for each chip file.

    Args:
        model: A fitted chip model, its file or its run's folder.
        paths: An image or a folder to search, or several.
        output: Write the arrays ``paths`` and ``features`` into this ``.npz`` file.
        band: Which band of each image to read, if not the model's own.
        scale: What the stored values are, if they are not like those that the model learnt.
        encoding: That of a ``chips.csv`` with azimuths, such as ``gbk``. Without it the table must be Unicode.
        device: Where a model from a file works: ``auto``, ``cpu``, ``cuda`` or ``cuda:N``.
        steps: The classes of your own that the model's file names.

    Raises:
        InputError: The model is not one of chips, no chip can be read, or the output cannot be written.
    """
    paths = as_list(paths)
    if output is not None and Path(output).suffix.lower() != ".npz":
        raise InputError(f"Cannot write {output}: features are NumPy arrays. End its name in .npz.")
    check_outputs(files_among(file_of(model), *paths), others=[output])
    opened = open_model(model, device, steps)
    if not isinstance(opened, Pipeline):
        raise InputError(
            f"{named(model)} is not a chip model. Give one, such as that of `sartorch train data.root=DIR`."
        )
    reading = reading_for(opened, band, scale)
    files = one_for_each_chip(find_images(paths), reading)
    used, features = [], []
    for chips in decoded_batches(opened, files, reading, encoding):
        used += [str(chip.file) for chip in chips]
        features.append(opened.embed(*model_input(chips)).cpu().numpy())
    if not used:
        raise InputError(f"None of the {len(files)} files could be used. Give chips like those that the model learnt.")
    embedding = Embedding(np.array(used), np.concatenate(features), sorted(set(map(str, files)) - set(used)))
    if output is not None:
        archive = io.BytesIO()
        np.savez(archive, paths=embedding.paths, features=embedding.features)
        write_file(output, archive.getvalue())
    return embedding
