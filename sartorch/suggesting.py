"""``suggest``: list what to label next, as the command ``suggest`` does."""

import logging
from pathlib import Path
from typing import TYPE_CHECKING

from sartorch.active import Pool
from sartorch.core import Pipeline
from sartorch.core.checks import check_int
from sartorch.core.runtime.devices import resolve_device
from sartorch.data import ChipSet, read_chips
from sartorch.data.chip_tables import TABLE
from sartorch.data.decoding import Reading
from sartorch.data.names import canonical_labels
from sartorch.errors import InputError
from sartorch.io.atomic import PathLike
from sartorch.io.data_files import inputs_under
from sartorch.io.models.own_code import OwnClasses
from sartorch.io.outputs import require_own_places
from sartorch.io.receipts import require_unedited, write_result
from sartorch.io.tables import format_frame, rounded
from sartorch.survey.models import file_of, model_and_name, reading_for, require_chip_classifier

if TYPE_CHECKING:
    import pandas as pd

log = logging.getLogger(__name__)


def suggest(
    data: PathLike | ChipSet,
    model: PathLike | Pipeline | None = None,
    n: int = 20,
    output: PathLike | None = None,
    *,
    band: int | str | None = None,
    scale: str = "auto",
    encoding: str | None = None,
    device: str = "auto",
    steps: OwnClasses = (),
) -> "pd.DataFrame":
    """List the unlabelled chips whose labels would help most. It needs no label and no list of classes to start.

    Args:
        data: A folder of chips, as for ``read_chips``, or a ``ChipSet``. Those marked for testing are left out.
        model: A fitted chip classifier, its file or its run's folder. The list is then of what this model needs.
        n: How many to list, at most.
        output: Write the list to this CSV file too.
        band: Which band of each image to read, if not the model's own.
        scale: What the stored values are: ``amplitude``, ``power``, ``db``, or ``auto`` to guess.
        encoding: That of the folder's tables, such as ``gbk``. Without it they must be Unicode.
        device: Where to compute: ``auto``, ``cpu``, ``cuda`` or ``cuda:N``.
        steps: The classes of your own that the model's file names.

    Returns:
        A row for each chip, best first: its ``path`` as ``chips.csv`` lists it, the ``suggested`` class, and that
        class's probability as the ``score``. The last two are empty while there is no class.

    Raises:
        InputError: The chips or the model cannot be read, or the output cannot be written.
    """
    check_int("n", n)
    if output is not None:
        if Path(output).name.lower() == TABLE:
            raise InputError(f"Cannot write {output}: a file of that name holds labels. Choose another name.")
        inputs = [None if model is None else file_of(model), None if isinstance(data, ChipSet) else data]
        require_own_places([Path(output)], inputs_under(inputs))
        require_unedited([Path(output)])
    classifier = None if model is None else require_chip_classifier(*model_and_name(model, steps, device))
    if not isinstance(data, ChipSet):
        reading = Reading(band, scale) if classifier is None else reading_for(classifier, band, scale)
        data = read_chips(data, encoding=encoding, **reading._asdict())
    rows = _next_chips(data, classifier, n, device)
    if output is not None:
        write_result(Path(output), format_frame(rows))
    return rows


def _next_chips(chips: ChipSet, model: Pipeline | None, n: int, device: str) -> "pd.DataFrame":
    import pandas as pd

    chips = chips.where(lambda chip: chip.split != "test")
    rows = []
    if all(chips.labels):
        log.warning("No chip is left to ask: each has a label, or is marked for testing.")
    else:
        pool = Pool(chips, model, resolve_device(device))
        for note in chips.unreadable.notes():
            log.warning("%s", note)
        spelling = canonical_labels(pool.chips.labels, model.classes if model else [])
        guess = pool.guess([spelling[label] for label in pool.chips.labels])
        for index in guess.next(n):
            score = rounded(guess.scores[index]) if guess.classes else None
            rows.append((pool.chips.chips[index].name, guess.suggested[index], score))
    return pd.DataFrame(rows, columns=["path", "suggested", "score"]).astype({"score": float})
