"""The files of a data set: those to read, those that no output may replace, and those that were not read."""

import logging
import os
import re
from collections.abc import Collection, Iterable, Iterator
from pathlib import Path

from sartorch.errors import InputError
from sartorch.io.atomic import PathLike
from sartorch.io.files import LABEL_SUFFIXES, is_image, require_folder, walk
from sartorch.io.formats.table import suffixes
from sartorch.io.geo.vectors import holds_vectors
from sartorch.io.labels.reviewed import has_verdicts, scenes_named_in
from sartorch.io.labels.splits import YAML_SUFFIXES, described_folder
from sartorch.io.source import first_bytes
from sartorch.io.tables import find_columns
from sartorch.io.text import peek

log = logging.getLogger(__name__)

#: What an evaluation writes into its folder, and then what a training or a sweep adds.
TEST_FILES = (
    "metrics.json",
    "report.html",
    "predictions.csv",
    "detections.csv",
    "files.csv",
    "targets.png",
    "tested.json",
)
RUN_FILES = (*TEST_FILES, "model.safetensors", "config.yaml", "suspects.csv", "sweep.csv", "seeds.csv")
PAPER_FILES = re.compile(r"report\.html|claims\.csv|(table|figure)_\w+\.(csv|png)")  #: what ``reproduce`` writes
_BESIDE_A_REPORT = ("metrics.json", "sweep.csv", "claims.csv")  # one of these shows that a run wrote it
_NO_LABELS = re.compile(
    r"(.*[\W_])?(read.?me|licen[cs]e|copyright|notes?|requirements|citation|classes(?!\.csv))\b.*"
    r"|.*(\.aux\.xml|\.(tiff?|png)\.xml|_rpc\.txt|\.names|\.ya?ml)",
    re.IGNORECASE,
)
_NAMED = 5  # files that a warning names


def is_data_yaml(path: Path) -> bool:
    """Return whether a path is a YAML file, which may stand for a YOLO data set."""
    return path.suffix.lower() in YAML_SUFFIXES and path.is_file()


def data_files(root: PathLike) -> tuple[Path, list[Path]]:
    """Return a data set's folder and its files, without the outputs of runs. ``root`` may be its YAML.

    It may also be a reviewed table or layer of detections. The files are then that one, and the scenes that it names.
    """
    given = Path(root).expanduser()
    if given.is_file() and (has_verdicts(given) or holds_vectors(given)):
        scenes = [scene.resolve() for scene in scenes_named_in(given)]
        files = [file for scene in scenes for file in (walk(scene) if scene.is_dir() else [scene])]
        return Path(os.path.commonpath([scene.parent for scene in scenes])), [given, *files]
    folder = described_folder(given) if is_data_yaml(given) else require_folder(given)
    files = list(walk(folder))
    reports = [file for file in files if file.name == "report.html"]
    runs = {file.parent for file in reports if any(file.with_name(name).is_file() for name in _BESIDE_A_REPORT)}
    files = [file for file in files if not (file.parent in runs and _is_run_file(file.name))]
    if is_data_yaml(given):
        files = [given, *(file for file in files if file.suffix.lower() not in YAML_SUFFIXES)]
    return folder, files


def _is_run_file(name: str) -> bool:
    return name in RUN_FILES or bool(PAPER_FILES.fullmatch(name))


def inputs_under(paths: Iterable[PathLike | None]) -> Iterator[Path]:
    """Yield the named files with their labels or metadata, and the images and label files of the named data sets."""
    endings = suffixes(containers=True) | {".npz"}
    for path in (Path(each).expanduser() for each in paths if each):
        if path.is_dir() or is_data_yaml(path):
            _, files = data_files(path)
            yield from (f for f in files if is_image(f) or f.suffix.lower() in endings or _is_own_label_file(f))
        else:
            yield path
            beside = map(path.with_suffix, (".json", ".txt", ".csv", ".geojson", ".shp") if path.is_file() else ())
            yield from filter(_is_own_label_file, beside)


def _is_own_label_file(file: Path) -> bool:
    """Return whether a file is of a kind that labels are read from, and neither empty nor an earlier result."""
    is_of_kind = file.suffix.lower() in (".csv", ".tsv", ".txt", ".json", ".xml", ".geojson", ".shp", *YAML_SUFFIXES)
    return is_of_kind and file.is_file() and file.stat().st_size > 0 and not is_result(file)


def is_result(file: Path) -> bool:
    """Return whether a file holds predictions, which have scores, or what was derived from them, and so no labels."""
    try:
        if file.suffix.lower() == ".shp":  # each column has 32 bytes in the header of its dBASE table, name first
            table = file.with_suffix(".DBF" if file.suffix.isupper() else ".dbf")
            return table.is_file() and bool(re.search(rb"(score|age_s|error)\0", first_bytes(table, 32 * 256)))
        is_map = bool(re.match(r'\{"type": "FeatureCollection".*("(score|age_s|error)": |\[\]\})', peek(file)))
        return is_map or find_columns(file, {"score": ("score", "ages", "error")}) is not None
    except InputError:
        return False


def warn_of_unread(files: Iterable[Path], read: Collection[Path | None], advice: str) -> None:
    """Warn of the files that may hold labels or a split, and are not among those that were ``read``."""
    unread = [
        file
        for file in files
        if file.suffix.lower() in LABEL_SUFFIXES and file not in read and not file.name.startswith(".")
        if not _NO_LABELS.fullmatch(file.name) and not is_result(file)
    ]
    if unread:
        kinds = list({(file.parent, file.suffix): file for file in reversed(unread)}.values())[::-1]
        named = unread if len(unread) <= _NAMED else kinds[:_NAMED]
        more = f" and {len(unread) - len(named)} more" if len(named) < len(unread) else ""
        log.warning("Not read as labels: %s%s. %s", ", ".join(map(str, named)), more, advice)
