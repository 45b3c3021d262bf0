"""The whole system on the pasted vehicles: ``python -m benchmarks.system FOLDER``.

It takes about 50 minutes on one core. Each run is kept in FOLDER, and is not made again.
"""

import sys
from pathlib import Path
from typing import Any

from PIL import Image

from benchmarks.harness import data_folder, median_and_range, print_markdown
from benchmarks.runs import trained
from sartorch.data import read_chips, split
from sartorch.detect import Cascade

DEFAULT = ("detector", "recognizer", "recognizer")
PAPERS = ("two_stage", "best_mlp", "kpca_lda")
# The stages, the library, and how many seeds.
SYSTEMS = [
    (DEFAULT, None, 3),
    (DEFAULT, "resized", 3),
    (PAPERS, "resized", 3),
    (("detector", "none", "recognizer"), "as it is", 1),
    (PAPERS, None, 1),
    (("two_stage", "none", "kpca_lda"), "resized", 1),
    (("two_stage", "recognizer", "recognizer"), "resized", 1),
    (("cfar", "none", "recognizer"), "resized", 1),
    (("cfar", "cepstrum_svm", "som"), "resized", 1),
    (("cfar", "recognizer", "recognizer"), "resized", 1),
]


def library(folder: Path, kind: str) -> Path:
    """The training chips of ``soc``. ``resized`` shrinks the larger ones to 128 pixels, as the scenes' author did."""
    root = folder / f"chips {kind}"
    if not (root / "chips.csv").exists():
        chips = split(read_chips(data_folder() / "mstar/stretched"), "soc")[0].train
        root.mkdir(parents=True, exist_ok=True)
        rows = ["path,label,azimuth"]
        for index, (chip, pixels) in enumerate(zip(chips, chips.images, strict=True)):
            picture = Image.fromarray(pixels.numpy())
            if kind == "resized" and min(picture.size) > 128:
                picture = picture.resize((128, 128), Image.Resampling.BILINEAR)
            picture.save(root / f"{index}.png")
            rows.append(f"{index}.png,{chip.label},{chip.azimuth}")
        (root / "chips.csv").write_text("\n".join(rows))
    return root


def run(folder: Path, stages: tuple[str, ...], kind: str | None, seed: int) -> tuple[Cascade, dict[str, Any]]:
    words = [
        f"{group}={name}" for group, name in zip(("prescreener", "discriminator", "classifier"), stages, strict=True)
    ]
    if kind:
        words.append(f"data.chips={library(folder, kind)}")
    name = "-".join([*stages, kind or "alone", str(seed)])
    return trained(folder, name, "experiment=atr", f"data.root={data_folder() / 'scenes'}", f"seed={seed}", *words)


def usual(runs: list[dict[str, Any]], key: str, digits: int = 3) -> str:
    return median_and_range([each[key] for each in runs], digits)


def systems(folder: Path) -> None:
    rows = []
    for stages, kind, seeds in SYSTEMS:
        runs = [run(folder, stages, kind, seed)[1] for seed in range(seeds)]
        figures = [
            usual(runs, "named_f1"),
            usual(runs, "pd"),
            usual(runs, "false_alarms_per_mpx", 2),
            usual(runs, "pcc"),
        ]
        rows.append([*(f"`{name}`" for name in stages), kind or "none", *figures])
    header = ["Prescreener", "Discriminator", "Classifier", "Library", "Named F1", "Pd", "False alarms per Mpx", "Pcc"]
    print_markdown(header, rows)


def stage_by_stage(folder: Path) -> None:
    rows = []
    for stages in (DEFAULT, PAPERS):
        _, metrics = run(folder, stages, "resized", 0)
        total = sum(figures["seconds"] for figures in metrics["stages"].values())
        for name, figures in zip(stages, metrics["stages"].values(), strict=True):
            counts = [str(figures[key]) for key in ("found", "false_alarms")]
            rows.append([f"`{name}`", *counts, f"{figures['seconds'] / total:.0%}"])
    print_markdown(["After", "Targets", "False alarms", "Share of the search's time"], rows)


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit("Give a folder for the runs.")
    for table in (systems, stage_by_stage):
        table(Path(sys.argv[1]))
