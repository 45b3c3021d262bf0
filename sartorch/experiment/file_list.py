"""The table of what a run trained and tested on."""

from collections.abc import Iterable

from sartorch.data.chips.chipset import Chip
from sartorch.data.scenes.sceneset import LabelledScene
from sartorch.data.unreadable import Unreadable
from sartorch.io.text.tables import format_table

FILE_LIST = "files.csv"


def file_list(
    train: Iterable[Chip | LabelledScene], test: Iterable[Chip | LabelledScene], unreadable: Unreadable
) -> bytes:
    """``path,split,label,group``. The split of a file that was left out is ``unreadable``."""
    rows = [
        [item.name, side, *((item.label, item.group) if isinstance(item, Chip) else ("", ""))]
        for side, items in (("train", train), ("test", test))
        for item in items
    ]
    rows += [[name, "unreadable", "", ""] for name in unreadable.reasons]
    return format_table(["path", "split", "label", "group"], rows)
