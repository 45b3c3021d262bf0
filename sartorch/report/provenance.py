"""What a search's report says of how it was made and how far to trust it, with no more of a path than is needed."""

import hashlib
import os
import re
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

from sartorch import __version__
from sartorch.detect import Cascade, Detector, SceneCFAR
from sartorch.detect.cascade.verdicts import own_threshold
from sartorch.io.geo.frames import DataFrame
from sartorch.report.search import MOST_PICTURES
from sartorch.survey.journal import SceneResult
from sartorch.survey.masks import Bounds, names_land
from sartorch.survey.models import file_of, notes_of
from sartorch.survey.search import Search

_MOST_NAMES = 5  # of files in one setting


class Caveat(NamedTuple):
    """What a reader must know before trusting the result."""

    text: str
    scenes: Sequence[str] = ()  #: those that it concerns, if it is not about the whole search


@dataclass
class Provenance:
    """A search, with its ``model`` and ``classify`` as the user gave them, and its files of AIS reports."""

    search: Search
    model: Any
    classify: Any
    ais: Sequence[Path]

    @property
    def detector(self) -> Detector:
        """The model that finds the targets, without the one that ``classify`` adds."""
        whole = self.search.detector
        return whole.prescreener if self.classify is not None and isinstance(whole, Cascade) else whole

    def headline(self) -> dict[str, str]:
        """Return the model, the threshold and the version, by their titles."""
        model = "cfar" if isinstance(self.detector, SceneCFAR) else _model_name(self.model)
        named = {} if self.classify is None else {"Named by": _model_name(self.classify)}
        given = self.search.threshold
        threshold = _own_threshold(self.detector) if given is None else f"{given:g}, as given"
        return {"Model": model, **named, "Threshold": threshold, "Version": f"sartorch {__version__}"}

    def settings(self) -> dict[str, str]:
        """Return what else the result depends on, by its title. What was not set is left out."""
        search, detector = self.search, self.detector
        is_cfar = isinstance(detector, SceneCFAR)
        settings = {
            "Detector": f"{detector.title}({detector.extra_repr()})" if is_cfar else detector.title,
            "Model's SHA-256": not is_cfar and _checksum(self.model),
            "Classifier's SHA-256": self.classify is not None and _checksum(self.classify),
            "Area of interest": search.aoi is not None and _listed([search.aoi]),
            "Mask": _listed(search.masks) + (f", widened by {search.buffer:g} m" if search.buffer else "") or "none",
            "AIS": _listed(self.ais) or "none",
            "Lengths kept": search.lengths
            and "{:g} to {:g} m".format(*search.lengths).replace("to inf m", "m or more"),
            "Band": search.band,
            "Pixels read as": search.scale != "auto" and search.scale,
            "Pixel size": search.resolution and f"{search.resolution:g} m, as given",
            "Ghosts' offset": search.ghost_offset and "{:g} m at {:g}°".format(*search.ghost_offset),
        }
        return {title: str(value) for title, value in settings.items() if value}

    def caveats(self, targets: DataFrame, scenes: Sequence[SceneResult]) -> list[Caveat]:
        """Return the caveats on the models, on the scenes that were not searched, and on those that were."""
        failed, skipped = targets.attrs["failed"], targets.attrs["skipped"]
        paths = [*targets.attrs["scenes"], *failed, *skipped]
        names = short_names(paths)
        folders = _folders([*map(Path, paths), *self.search.files()])
        concerned = defaultdict(list)
        for path, reason in failed.items():
            concerned[f"Not searched. {folders.sub('', reason)}"].append(names[path])
        for path in skipped:
            concerned["Not searched, since it lies outside the area of interest."].append(names[path])
        is_unjudged = targets.reindex(columns=["dark"])["dark"].isna().to_numpy() & bool(self.ais)
        for scene in scenes:
            for note in _of_scene(scene, int(is_unjudged[: len(scene.targets)].sum())):
                concerned[folders.sub("", note)].append(names[scene.name])
            is_unjudged = is_unjudged[len(scene.targets) :]
        return [*map(Caveat, self._of_models()), *(Caveat(*each) for each in concerned.items())]

    def _of_models(self) -> Iterator[str]:
        if _is_simulated(self.detector):
            yield (
                f"The model {_model_name(self.model)} was trained on simulated data. In real scenes it may miss "
                "targets and raise false alarms, most of all among bright structures."
            )
        if self.classify is not None and _is_simulated(self.search.detector.get_submodule("classifier")):
            yield f"The model {_model_name(self.classify)}, which names the detections, was trained on simulated data."
        if isinstance(self.detector, SceneCFAR):
            yield "cfar finds every bright object, whatever it is. Its score is a brightness, and not a probability."
        if self.search.sea_level and not self.search.masks:
            yield "No mask was given, so any land was searched too. What was found there may be no ship."


def short_names(paths: Iterable[str]) -> dict[str, str]:
    """Name each scene by its file, with only as many of its folders as tell it from the others."""
    left = {path: Path(re.sub(r"(?i)[/\\]manifest\.safe$", "", str(Path(path).absolute()))).parts for path in paths}
    names: dict[str, str] = {}
    depth = 1
    while left:
        namesakes = defaultdict(set)
        for parts in left.values():
            namesakes[parts[-depth:]].add(parts)
        names |= {path: "/".join(parts[-depth:]) for path, parts in left.items() if len(namesakes[parts[-depth:]]) == 1}
        left = {path: parts for path, parts in left.items() if path not in names}
        depth += 1
    return names


def _folders(paths: Iterable[Path]) -> re.Pattern[str]:
    """Return a pattern that matches the folders of these files where a message names them."""
    spellings = (each for path in paths for each in (path, path.absolute(), Path(os.path.realpath(path))))
    folders = {f"{folder}{os.sep}" for each in spellings for folder in each.parents if folder.name}
    return re.compile(rf"(?<![\w.-])(?:{'|'.join(map(re.escape, sorted(folders, key=len, reverse=True)))})")


def _of_scene(scene: SceneResult, unjudged: int) -> Iterator[str]:
    """Yield a scene's caveats, given how many of its detections the AIS could not judge."""
    yield from (note[0].upper() + note[1:] for note in scene.notes)
    if scene.extras["left_out"] == 1:
        yield "The mask leaves out all of it, so nothing was searched."
    if unjudged:
        yield "The AIS does not cover all of its place and time, so not every ship could be told to be dark or not."
    if len(scene.targets) > MOST_PICTURES:
        yield f"Only its {MOST_PICTURES:,} detections with the highest scores have a picture. All are listed."


def _is_simulated(model: Any) -> bool:
    return any(notes_of(stage).get("simulated") for stage in model.modules())


def _own_threshold(detector: Detector) -> str:
    """Describe the lowest score that a detector keeps when it is given no threshold."""
    if isinstance(detector, Cascade) and detector.discriminator is None:
        return _own_threshold(detector.prescreener)
    least, _ = own_threshold(detector)
    if least is not None:
        return f"{least:.3g}, the model's own"
    return f"a false alarm rate of {detector.pfa:g}" if isinstance(detector, SceneCFAR) else "the model's own"


def _model_name(given: Any) -> str:
    return (Path(given).name or Path(given).absolute().name) if file_of(given) else type(given).__name__


def _checksum(given: Any) -> str | None:
    """Return the SHA-256 of a model's file, by which it is told from others of its name."""
    file = file_of(given)
    return hashlib.sha256(file.read_bytes()).hexdigest() if file and file.is_file() else None


def _listed(sources: Sequence[Any]) -> str:
    """Name some areas, masks or AIS files."""
    more = f" and {len(sources) - _MOST_NAMES:,} more" if len(sources) > _MOST_NAMES else ""
    return ", ".join(map(_source_name, sources[:_MOST_NAMES])) + more


def _source_name(source: Any) -> str:
    if isinstance(source, Bounds):
        return "longitude {0} to {2}, latitude {1} to {3}".format(*source)
    if not isinstance(source, Path):
        return "one that was given in memory"
    return "the world's coastline" if names_land(source) else source.name
