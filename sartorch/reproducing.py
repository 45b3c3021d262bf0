"""``reproduce``: a paper's tables and figures, as the command ``reproduce`` gives them."""

import logging
from collections.abc import Sequence
from importlib import import_module
from pathlib import Path

from sartorch.core.checks import check_choice
from sartorch.core.runtime.devices import resolve_device, seeded_globally
from sartorch.errors import InputError
from sartorch.experiment.config import require_known
from sartorch.experiment.outcome import REPORT
from sartorch.io.atomic import PathLike, require_writable
from sartorch.io.data_files import PAPER_FILES
from sartorch.io.receipts import require_unedited, write_result
from sartorch.papers.report import Reproduction
from sartorch.papers.study import Study

log = logging.getLogger(__name__)

#: Each is a module of ``sartorch.papers``, with a ``TITLE`` and ``reproduce(study, report)``.
PAPERS = ("enderli", "murthy", "eryildirim", "ohno", "jeong")
_WITH_CLUTTER = ("murthy", "eryildirim")


def reproduce(
    paper: str,
    root: PathLike | None = None,
    output: PathLike | None = None,
    *,
    clutter: PathLike | None = None,
    overrides: Sequence[str] = (),
    device: str = "auto",
) -> Reproduction:
    """Make every table and figure of a paper's results, as published and with our improvements, and test its claims.

    Args:
        paper: ``enderli``, ``murthy``, ``eryildirim``, ``ohno`` or ``jeong``.
        root: A folder of labelled chips or, for ``jeong``, of scenes with boxes. Without it the data is simulated.
        output: Write ``report.html`` into this folder, with a CSV and a picture for each table and figure.
        clutter: For ``murthy`` and ``eryildirim``: a folder of scenes to cut clutter from, or of clutter chips.
        overrides: Keys of ``sartorch train`` for all of the paper's experiments, such as ``protocol.repeats=10``.
        device: ``auto``, ``cpu``, ``cuda`` or ``cuda:N``.

    Raises:
        InputError: The data does not suit the paper, a key is unknown, or the output cannot be written.
    """
    module = import_module(f"sartorch.papers.{check_choice('The paper', paper, PAPERS)}")
    if clutter is not None and paper not in _WITH_CLUTTER:
        raise InputError(f"Only {' and '.join(_WITH_CLUTTER)} learn from clutter, and {paper} does not. Leave it out.")
    if output is not None:
        _require_free(Path(output))
    folders = {"data.root": root, "data.clutter": clutter}
    words = [*(f"{key}={folder}" for key, folder in folders.items() if folder is not None), *overrides]
    study = Study(paper, resolve_device(device), words)
    config = study.config()
    require_known(config, overrides)

    report = Reproduction(module.TITLE)
    with seeded_globally(config.seed):
        module.reproduce(study, report)
    report.notes = list(dict.fromkeys(study.notes + report.notes))
    for note in report.notes:
        log.warning("%s", note)
    if output is not None:
        for name, content in report.files(_lead(study, overrides)).items():
            write_result(Path(output) / name, content)
    return report


def _lead(study: Study, overrides: Sequence[str]) -> str:
    """Say what the figures were measured on."""
    root = study.config().data.root
    data = "simulated data, which shows the method and not its worth" if study.simulated else Path(root).resolve().name
    return f"On {data}" + (f", with {' '.join(overrides)}." if overrides else ".")


def _require_free(folder: Path) -> None:
    """Refuse, before the work, a folder where the report could replace a file that is not an unedited result."""
    require_writable(folder / REPORT)
    for file in folder.glob("*"):
        if PAPER_FILES.fullmatch(file.name):
            require_unedited([file])
