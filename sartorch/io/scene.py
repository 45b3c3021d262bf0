"""One acquisition as a search sees it: its polarisations, whether they are a file's bands or files side by side."""

from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Self

import torch
from torch import Tensor

from sartorch.errors import InputError
from sartorch.io.amplitude import to_amplitude
from sartorch.io.band_names import polarisation_in
from sartorch.io.faults import reading
from sartorch.io.fill import noise_floor
from sartorch.io.image import Image, sample_of
from sartorch.io.source import BandChoice


class Layer(Image):
    """One polarisation. Where noise subtraction left a floor near zero, that is read as the level of the noise.

    The floor would otherwise pull the clutter's mean so low that what is left of the noise stood out from it.

    Attributes:
        name: Its polarisation or, failing that, its band's name or number.
    """

    def __init__(self, path: Path, band: BandChoice, scale: str) -> None:
        super().__init__(path, band, scale)
        own_name = self.source.band_name
        self.name = polarisation_in(own_name) or str(own_name or band or polarisation_in(path.stem))
        with ExitStack() as on_failure, reading(path):
            on_failure.enter_context(self)
            self.floor = noise_floor(to_amplitude(sample_of(self.source), self.scale))
            on_failure.pop_all()
        if self.floor is not None:
            self.source.notes.append("many pixels lie on a floor near zero, and are read as the noise around them.")

    def __getitem__(self, window: tuple[slice, slice]) -> Tensor:
        amplitude = super().__getitem__(window)
        if self.floor is None:
            return amplitude
        floor, level = self.floor
        return torch.where((amplitude > 0) & (amplitude <= floor), level, amplitude)


class Scene:
    """Open images of one size. Use it in a ``with`` block.

    Args:
        files: One, or one for each polarisation.
        band: The only one to read.
        scale: As for ``open_image``.
        resolution: Metres a pixel, in place of what the files say.
        sea_level: Locate it as if all were sea, where a product would follow the terrain.

    Attributes:
        notes: Choices made in reading, which the user should hear of.
    """

    def __init__(
        self,
        files: Sequence[Path],
        band: BandChoice = None,
        scale: str = "auto",
        resolution: float | None = None,
        sea_level: bool = False,
    ) -> None:
        self.name = str(files[0])
        with ExitStack() as opened:
            self.images = [image for file in files for image in _layers(file, band, scale, opened)]
            first = self.images[0]
            if any(image.shape != first.shape for image in self.images):
                raise InputError(f"The polarisations of {self.name} differ in size. Search each alone, with --band.")
            self._opened = opened.pop_all()
        if resolution is not None:
            for image in self.images:
                image.metadata["resolution"] = (resolution, resolution)
        self.shape = first.shape
        self.locate = (sea_level and first.source.locate_at_sea) or first.source.locate
        self.resolution: tuple[float, float] | None = first.metadata.get("resolution")
        self.time: str | None = first.metadata.get("time")

    @property
    def notes(self) -> list[str]:
        """Of all its images, each once."""
        return list(dict.fromkeys(note for image in self.images for note in image.source.notes))

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self._opened.close()


def _layers(file: Path, band: BandChoice, scale: str, opened: ExitStack) -> list[Layer]:
    if isinstance(band, str) and band.upper() == polarisation_in(file.stem):
        with Image(file, scale="amplitude") as whole:
            band = None if whole.source.bands == 1 else band  # its name says that it is the one
    if band is not None:
        return [opened.enter_context(Layer(file, band, scale))]
    with Image(file, scale="amplitude") as whole, reading(file):  # with a scale given, no pixels are sampled
        together = whole.source.together()
        has_names = bool(whole.source.band_names)
    if not together or (has_names and len(together) == 1):
        return [opened.enter_context(Layer(file, None, scale))]
    layers = [opened.enter_context(Layer(file, each, scale)) for each in together]
    if not has_names:
        listed = ", ".join(map(str, together))
        layers[0].source.notes.append(
            f"bands {listed} have speckle, and are searched as polarisations. --band picks one."
        )
    return layers
