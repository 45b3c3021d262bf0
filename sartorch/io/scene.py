"""The one reader of scenes: a file or a product as its polarisations, with their georeference and time."""

import os
from collections.abc import Sequence
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Self

import numpy as np
import torch
from torch import Tensor

from sartorch.core.checks import check_choice, check_int, check_resolution
from sartorch.errors import InputError
from sartorch.io.atomic import PathLike
from sartorch.io.bands import polarisation_in
from sartorch.io.formats.table import open_source
from sartorch.io.image import Image
from sartorch.io.learnt import LearntScale
from sartorch.io.source import Acquisition, BandChoice, Opener, log_notes, reading
from sartorch.io.speckle import Judgement, judge_scale, scale_by_speckle
from sartorch.io.times import time_in
from sartorch.io.values import DB_LIMIT, SCALES, noise_floor, sentinels_for, to_amplitude, without_sentinels


class Polarisation(Image):
    """One band of a scene. Where noise subtraction left a floor near zero, that is read as the level of the noise.

    The floor would otherwise pull the clutter's mean so low that what is left of the noise stood out from it.

    Attributes:
        name: Its polarisation or, failing that, its band's name or number.
        is_of_stack: Whether the file has other dates too.
        judgement: What it shows of its own scale, once it is examined.
    """

    def __init__(self, path: Path, band: BandChoice, opener: Opener = open_source) -> None:
        super().__init__(path, band, "amplitude", opener)  # no pixel is read until `examine`
        own_name = self.source.band_name
        self.name = polarisation_in(own_name) or str(own_name or band or polarisation_in(path.stem))
        self.floor: tuple[float, float] | None = None
        self.is_of_stack = False
        self.judgement = Judgement(None)

    def examine(self, scale: str, rows: range | None = None) -> None:
        """Sample these rows or all, look for fill values and, if ``scale`` is ``auto``, judge what the values are."""
        self._sampled_rows = rows
        source = self.source
        with reading(self.path):
            sample = self._sample()
            if sentinels := sentinels_for(sample):
                self._unpack(partial(without_sentinels, sentinels))
            if held := [value for value in sentinels if (sample == value).any()]:
                source.notes.append(f"pixels of exactly {held[0]} are read as having no data.")
            if isinstance(scale, LearntScale):
                shown = scale_by_speckle(self._sample()) if sample.dtype.kind == "f" and not source.scale else None
                scale = str(scale) if scale.holds_for(source, sample) and shown in (None, scale) else "auto"
            if stated := (source.scale if scale == "auto" else scale):
                self.judgement = Judgement(stated)
            else:
                self.judgement = judge_scale(self._sample(), source.band_name, self.path.stem, source.named_power)

    def level(self) -> float:
        """Return the median of the stored values that were examined and have data."""
        sample = self._sample()
        return float(np.median(sample[sample > 0]))

    def read_as(self, scale: str) -> None:
        """Take the stored values as this scale from now on, and look for the floor."""
        notes = self.source.notes
        with reading(self.path):
            sample = self._sample()
            self._take_as(scale, is_scene=True)
            self.floor = noise_floor(to_amplitude(self._sample(), scale))
        if self.floor is not None:
            notes.append("many pixels lie on a floor near zero, and are read as the noise around them.")
        if scale != "db" and sample.dtype.kind in "if" and np.mean((sample < 0) & (sample > -DB_LIMIT)) > 0.75:
            notes.append(f"most pixels are negative, and are read as {scale} 0. If it is dB, give --scale db.")

    def stored(self, window: tuple[slice, slice]) -> Tensor:
        if self.floor is None:
            return super().stored(window)
        amplitude = super().stored(window).float()
        floor, level = self.floor
        return torch.where((amplitude > 0) & (amplitude <= floor), level, amplitude)


class Scene:
    """One open acquisition. The arguments are those of ``open_scene``, which describes it and logs its ``notes``.

    With no ``scale``, no pixel is looked at until ``prepare``. ``opener`` is as for ``Image``.

    Attributes:
        is_in_doubt: Nothing tells whether it is amplitude or power. It is read as amplitude, which serves for a picture
            of it; whatever searches it calls ``require_scale``.
    """

    def __init__(
        self,
        files: Sequence[Path],
        band: BandChoice = None,
        scale: str | None = "auto",
        resolution: float | None = None,
        sea_level: bool = False,
        date: int | None = None,
        opener: Opener = open_source,
    ) -> None:
        self.name = str(files[0])
        self.is_in_doubt = False
        with ExitStack() as opened:
            self.polarisations = [image for file in files for image in _polarisations(file, band, date, opened, opener)]
            first = self.polarisations[0]
            for image in self.polarisations:
                if image.shape != first.shape:
                    raise InputError(
                        f"The polarisations of {self.name} differ in size. Search each alone, with --band."
                    )
                if resolution is not None:
                    image.metadata["resolution"] = (check_resolution(resolution),) * 2
            if scale is not None:
                self.prepare(scale)
            self._opened = opened.pop_all()
        self.shape = first.shape
        self.locate = (sea_level and first.source.locate_at_sea) or first.source.locate
        self.resolution: tuple[float, float] | None = first.metadata.get("resolution")
        self.time: str | None = first.metadata.get("time")
        if self.time is None and self.locate is not None and not first.is_of_stack:
            self.time = _time_in_name(files[0])
        self.geometry = first.source.geometry

    def prepare(self, scale: str, rows: range | None = None) -> None:
        """Settle what the stored values are, from a sample of these rows or of all."""
        check_choice("scale", scale, SCALES)
        for image in self.polarisations:
            image.examine(scale, rows)
        shared = self.scale_by_speckle()
        for image in self.polarisations:
            own, is_by_speckle = image.judgement
            chosen = shared if is_by_speckle or own is None else own
            self.is_in_doubt |= chosen is None
            image.read_as(chosen or "amplitude")
        if shared in ("power", "db"):
            self.polarisations[0].source.notes.append(f"its speckle shows that it is {shared}, and it is read so.")

    def scale_by_speckle(self) -> str | None:
        """Return the scale that the speckle shows, if any. The brightest polarisation counts, as noise hides least."""
        judged = [image for image in self.polarisations if image.judgement.is_by_speckle]
        if len({image.judgement.scale for image in judged}) > 1:
            judged.sort(key=Polarisation.level, reverse=True)
        return judged[0].judgement.scale if judged else None

    def require_scale(self) -> None:
        """Refuse a scene whose scale is in doubt, since power that is searched as amplitude gives a wrong result."""
        if self.is_in_doubt:
            raise InputError(
                f"Neither the metadata nor the speckle of {self.name} tells whether its pixels are amplitude, power or "
                "dB. Say which with --scale amplitude|power|db (data.scale in training, scale= in Python)."
            )

    @property
    def stack_band(self) -> str:
        """The name or the number of its first band, if it is one date of a stack; else empty."""
        first = self.polarisations[0]
        return (first.source.band_name or first.name) if first.is_of_stack else ""

    @property
    def notes(self) -> list[str]:
        """The choices made in reading, which the user should be told."""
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
    date: int | None = None,
) -> Scene:
    """Open a file or a product as training and every command read it; use it in a ``with`` block.

    Args:
        path: A file of any format that ``open_image`` takes, or one for each polarisation.
        band: The only band to read, as for ``open_image``. Without it, every polarisation is.
        scale: What the stored values are: ``amplitude``, ``power``, ``db``, or ``auto`` to tell that from the
            metadata or the speckle.
        resolution: Metres a pixel, in place of what the files say.
        sea_level: Locate it as if all were sea, where a product would follow the terrain.
        date: Which date of a stack to read, counted from 0. Without it the first is, and a warning names the others.

    Returns:
        A scene, which a detector's ``search`` and ``fit`` take. Its ``polarisations`` are open images of one ``shape``,
        each with a ``name``. ``locate(x, y)`` gives longitude and latitude, ``resolution`` the metres of a row and a
        column, and ``time`` the start in UTC. Each of those three is None where the file does not tell.

    Raises:
        InputError: As for ``open_image``, or the polarisations differ in size, or their scale is in doubt.
    """
    files = [Path(each) for each in ([path] if isinstance(path, str | os.PathLike) else path)]
    scene = Scene(files, band, check_choice("scale", scale, SCALES), resolution, sea_level, date)
    with ExitStack() as opened:
        opened.enter_context(scene).require_scale()
        opened.pop_all()
    log_notes([(files[0], scene.notes)])
    return scene


def dates_in(file: Path, band: BandChoice, opener: Opener = open_source) -> list[str]:
    """Return a name for each date of a stack: its time, or else its first band. Any other file has one, or none."""
    with ExitStack() as opened:
        return list(map(_date_name, _first_image(file, band, opened, opener).acquisitions()))


def _time_in_name(file: Path) -> str | None:
    """Return the time in a file's name or its folder's. Exports keep their product's name, which has its start."""
    of_folder = time_in(file.absolute().parent.name) if polarisation_in(file.stem) else ""
    return time_in(file.stem) or of_folder or None


def _date_name(acquisition: Acquisition) -> str:
    return acquisition.time or f"band {acquisition.bands[0]}"


def _first_image(file: Path, band: BandChoice, opened: ExitStack, opener: Opener) -> Polarisation:
    """Open a file's band. A file that is named for the wanted polarisation need not name its bands so."""
    if isinstance(band, str) and band.upper() == polarisation_in(file.stem):
        usual = opened.enter_context(Polarisation(file, None, opener))
        if not any(map(polarisation_in, usual.source.band_names)):
            return usual
    return opened.enter_context(Polarisation(file, band, opener))


def _polarisations(
    file: Path, band: BandChoice, date: int | None, opened: ExitStack, opener: Opener
) -> list[Polarisation]:
    first = _first_image(file, band, opened, opener)
    dates = first.acquisitions()
    position = check_int(f"The date of {file}, counted from 0,", date or 0, 0, max(1, len(dates)) - 1)
    has_names = bool(first.source.band_names)
    if not dates or (len(dates) == len(dates[0].bands) == 1 and (has_names or first.source.bands == 1)):
        return [first]
    chosen = dates[position].bands
    images = [opened.enter_context(Polarisation(file, each, opener)) for each in chosen]
    notes = images[0].source.notes
    if len(dates) > 1:
        images[0].is_of_stack = True
        if date is None:
            others = ", ".join(map(_date_name, dates[1:6])) + (" and more" if len(dates) > 6 else "")
            notes.append(f"only the first of its dates is read here, and not {others}. `detect` searches them all.")
        elif not dates[position].time:
            notes.append("its bands give no dates, and are searched one date after the other. --band picks one.")
    elif not has_names:
        listed = ", ".join(map(str, chosen))
        notes.append(f"bands {listed} have speckle of their own, and are searched as polarisations. --band picks one.")
    return images
