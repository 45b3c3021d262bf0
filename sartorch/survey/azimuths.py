"""Finding the azimuth of a chip that comes without a data set."""

from pathlib import Path

from sartorch.data.chips.decode import Decoded
from sartorch.data.chips.tables import TABLE, chips_in_table
from sartorch.data.names import from_sample_name
from sartorch.io.files import named_file
from sartorch.io.labels.chip_xml import describe_xml, describes_chip


class Azimuths:
    """Looks up chips' azimuths, and reads each folder's chips.csv only once."""

    def __init__(self) -> None:
        self._tables: dict[Path, dict[Path, float]] = {}

    def of(self, chip: Decoded) -> float | None:
        """From the nearest chips.csv above the chip that lists it, else from its header, its XML or its name."""
        file = chip.file.resolve()
        for folder in chip.file.absolute().parents:
            if folder not in self._tables:
                self._tables[folder] = _listed_in(folder)
            if file in self._tables[folder]:
                return self._tables[folder][file]
        if "azimuth" in chip.metadata:
            return chip.metadata["azimuth"]
        xml = chip.file.with_suffix(".xml")
        if xml.is_file() and describes_chip(xml):
            return describe_xml(xml).get("azimuth")
        return from_sample_name(chip.file.name).get("azimuth")


def _listed_in(folder: Path) -> dict[Path, float]:
    table = named_file(folder, TABLE)
    if not table.is_file():
        return {}
    chips = chips_in_table(table, folder, faults={})
    return {chip.file.resolve(): chip.azimuth for chip in chips if chip.file and chip.azimuth is not None}
