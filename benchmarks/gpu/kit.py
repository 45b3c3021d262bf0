"""Pack some real chips and scenes for a server that has none: ``python -m benchmarks.gpu.kit DATA FILE.zip``.

The archive has the layout of ``SARTORCH_DATA``, and about 22 MB. This needs no package, so that any Python runs it.
"""

import csv
import sys
from collections import Counter
from pathlib import Path
from zipfile import ZIP_DEFLATED, ZipFile

_MSTAR = "mstar/linear"  # the stretched copy is over twice as large
_OTHER_SERIALS = ("9566", "c21", "812", "s7")  # which `soc` leaves out


def pack(data: Path, archive: ZipFile) -> None:
    """Add MSTAR's ``soc``, four blocks of the Sentinel-1 scene, and every twelfth of SSDD's images."""
    header, *lines = (data / _MSTAR / "chips.csv").read_text().splitlines()
    rows = zip(lines, csv.DictReader([header, *lines]), strict=True)
    kept = {row["path"]: line for line, row in rows if _is_in_soc(row)}
    archive.writestr(f"{_MSTAR}/chips.csv", "\n".join([header, *kept.values()]))
    annotations = sorted(data.glob("ssdd/Annotations/*.xml"))[::12]
    files = [data / _MSTAR / path for path in kept] + _typical_blocks(data / "ls_ssdd") + annotations
    files += [data / "ssdd/JPEGImages" / f"{annotation.stem}.jpg" for annotation in annotations]
    for file in files:
        archive.writestr(file.relative_to(data).as_posix(), file.read_bytes())


def _typical_blocks(folder: Path) -> list[Path]:
    """Return every sixth block by its number of ships, so that they are about as crowded as the whole scene."""
    ships = Counter(row["image"] for row in csv.DictReader((folder / "boxes.csv").read_text().splitlines()))
    return sorted(sorted(folder.glob("*.jpg")), key=lambda block: ships[block.name])[3::6]


def _is_in_soc(row: dict[str, str]) -> bool:
    return row["depression"] in ("15", "17") and row["label"] != "SLICY" and row["serial"] not in _OTHER_SERIALS


if __name__ == "__main__":
    folder, path = sys.argv[1:]
    with ZipFile(path, "w", ZIP_DEFLATED) as opened:
        pack(Path(folder), opened)
