"""The one reader of scenes: a file or a product as its polarisations, with their georeference and time."""

import os
from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Self

import torch
from torch import Tensor

from sartorch.core.checks import check_choice, check_float
from sartorch.errors import InputError
from sartorch.io.amplitude import SCALES, to_amplitude
from sartorch.io.atomic import PathLike
from sartorch.io.band_names import polarisation_in
from sartorch.io.faults import log_notes, reading
from sartorch.io.fill import noise_floor
from sartorch.io.image import Image, sample_of
from sartorch.io.source import BandChoice


class Polarisation(Image):
    """One band of a scene. Where noise subtraction left a floor near zero, that is read as the level of the noise.

    The floor would otherwise pull the clutter's mean so low that what is left of the noise stood out from it.

    Attributes:
        name: Its polarisation or, failing that, its band's name or number.
    """

    def __init__(self, path: Path, band: BandChoice) -> None:
        super().__init__(path, band, "amplitude")  # no pixel is read until `prepare`
        own_name = self.source.band_name
        self.name = polarisation_in(own_name) or str(own_name or band or polarisation_in(path.stem))
        self.floor: tuple[float, float] | None = None

    def prepare(self, scale: str) -> None:
        """Take the stored values as this scale, and look for the floor."""
        with reading(self.path):
            self._take_as(scale)
            self.floor = noise_floor(to_amplitude(sample_of(self.source), self.scale))
        if self.floor is not None:
            self.source.notes.append("many pixels lie on a floor near zero, and are read as the noise around them.")

    def __getitem__(self, window: tuple[slice, slice]) -> Tensor:
        amplitude = super().__getitem__(window)
        if self.floor is None:
            return amplitude
        floor, level = self.floor
        return torch.where((amplitude > 0) & (amplitude <= floor), level, amplitude)


class Scene:
    """One acquisition, open. The arguments are those of ``open_scene``, which describes it and logs its ``notes``."""

    def __init__(
        self,
        files: Sequence[Path],
        band: BandChoice = None,
        scale: str = "auto",
        resolution: float | None = None,
        sea_level: bool = False,
    ) -> None:
        check_choice("scale", scale, SCALES)
        self.name = str(files[0])
        with ExitStack() as opened:
            self.polarisations = [image for file in files for image in _polarisations(file, band, opened)]
            first = self.polarisations[0]
            for image in self.polarisations:
                if image.shape != first.shape:
                    raise InputError(
                        f"The polarisations of {self.name} differ in size. Search each alone, with --band."
                    )
                if resolution is not None:
                    image.metadata["resolution"] = (check_float("resolution", resolution),) * 2
                image.prepare(scale)
            self._opened = opened.pop_all()
        self.shape = first.shape
        self.locate = (sea_level and first.source.locate_at_sea) or first.source.locate
        self.resolution: tuple[float, float] | None = first.metadata.get("resolution")
        self.time: str | None = first.metadata.get("time")

    @property
    def notes(self) -> list[str]:
        """Choices made in reading, which the user should hear of."""
        return list(dict.fromkeys(note for image in self.polarisations for note in image.source.notes))

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self._opened.close()


def open_scene(
    path: PathLike | Sequence[PathLike],
    *,
    band: BandChoice = None,
    scale: str = "auto",
    resolution: float | None = None,
    sea_level: bool = False,
) -> Scene:
    """Open a file or a product as training and every command read it; use it in a ``with`` block.

    Args:
        path: A file of any format that ``open_image`` takes, or one for each polarisation.
        band: The only band to read, as for ``open_image``. Without it, every polarisation is.
        scale: What the stored values are: ``amplitude``, ``power``, ``db``, or ``auto`` to guess.
        resolution: Metres a pixel, in place of what the files say.
        sea_level: Locate it as if all were sea, where a product would follow the terrain.

    Returns:
        A scene, which a detector's ``search`` and ``fit`` take. Its ``polarisations`` are open images of one ``shape``,
        each with a ``name``. ``locate(x, y)`` gives longitude and latitude, ``resolution`` the metres of a row and a
        column, and ``time`` the start in UTC. Each of those three is None where the file does not tell.

    Raises:
        InputError: As for ``open_image``, or the polarisations differ in size.
    """
    files = [Path(each) for each in ([path] if isinstance(path, str | os.PathLike) else path)]
    scene = Scene(files, band, scale, resolution, sea_level)
    log_notes([(files[0], scene.notes)])
    return scene


def _polarisations(file: Path, band: BandChoice, opened: ExitStack) -> list[Polarisation]:
    is_named_so = isinstance(band, str) and band.upper() == polarisation_in(file.stem)
    if band is not None and not is_named_so:
        return [opened.enter_context(Polarisation(file, band))]
    usual = opened.enter_context(Polarisation(file, None))
    if is_named_so:
        return [usual if usual.source.bands == 1 else opened.enter_context(Polarisation(file, band))]
    with reading(file):
        together = usual.source.together()
    has_names = bool(usual.source.band_names)
    if not together or (has_names and len(together) == 1):
        return [usual]
    images = [opened.enter_context(Polarisation(file, each)) for each in together]
    if not has_names:
        listed = ", ".join(map(str, together))
        images[0].source.notes.append(
            f"bands {listed} have speckle, and are searched as polarisations. --band picks one."
        )
    return images
