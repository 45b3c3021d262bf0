"""Run the tutorials and the demo, and make their pictures: ``python -m docs.pictures [NAME ...]``.

All are of simulated data. Each function below works in the folder that its tutorial has left.
"""

import base64
import io
import re
import sys
from contextlib import chdir
from pathlib import Path
from tempfile import TemporaryDirectory

import pandas as pd
from PIL import Image

from docs.examples import examples, run_example
from sartorch.active import Pool
from sartorch.cli import main
from sartorch.data import read_chips
from sartorch.report.plots import new_panels, png_of

DOCS = Path(__file__).resolve().parent
TUTORIALS = DOCS / "tutorials"


def chips() -> None:
    save(Image.open("sheet.png").convert("L"), TUTORIALS / "chips-sheet.jpg", width=700)


def no_labels() -> None:
    pool = read_chips("chips")
    truth = pd.read_csv("truth.csv", index_col="path")["label"]
    places = pd.DataFrame(Pool(pool).map().numpy(), columns=["x", "y"])
    places["label"] = [truth[Path(chip.name).name] for chip in pool]
    asked = places[[bool(label) for label in pool.labels]]
    [axes] = new_panels((7, 4.2)).axes
    for label, group in places.groupby("label"):
        axes.scatter(group["x"], group["y"], s=9, label=label)
    axes.scatter(asked["x"], asked["y"], s=60, facecolors="none", edgecolors="black", label="asked")
    axes.set_axis_off()
    axes.figure.legend(loc="outside right center")
    save(Image.open(io.BytesIO(png_of(axes.figure))), TUTORIALS / "no-labels-map.png")


def scene() -> None:
    save(side_by_side("bright.png", "targets.png"), TUTORIALS / "scene-targets.jpg")


def ships() -> None:
    name = "amplitude_11.tif.boxes.png"
    save(side_by_side(f"before/{name}", f"after/{name}"), TUTORIALS / "ships-review.jpg")


def sweep() -> None:
    plot = re.findall(r'<img alt="validation.*?base64,(.*?)"', Path("sweep/report.html").read_text())[0]
    save(Image.open(io.BytesIO(base64.b64decode(plot))), TUTORIALS / "sweep-plot.png")


def demo() -> None:
    save(Image.open("run/targets.png"), DOCS / "simulated.jpg", width=560)


PICTURES = {"chips": chips, "no-labels": no_labels, "scene": scene, "ships": ships, "sweep": sweep, "demo": demo}


def side_by_side(left: str, right: str) -> Image.Image:
    first, second = Image.open(left), Image.open(right)
    both = Image.new("RGB", (first.width + 8 + second.width, first.height), "grey")
    both.paste(first)
    both.paste(second, (first.width + 8, 0))
    return both


def save(picture: Image.Image, path: Path, width: int = 860) -> None:
    """Save a small file: a JPEG for speckle, or a PNG of few colours for a plot."""
    picture.thumbnail((width, 2 * width), Image.Resampling.LANCZOS)
    if path.suffix == ".jpg":
        picture.save(path, quality=60, subsampling=0, optimize=True)
    else:
        picture.convert("RGB").quantize(64, Image.Quantize.FASTOCTREE).save(path, optimize=True)


def command(*words: str) -> None:
    if status := main(words):
        sys.exit(status)


if __name__ == "__main__":
    for name in sys.argv[1:] or PICTURES:
        with TemporaryDirectory() as folder, chdir(folder):
            if name == "demo":
                command("train", "preset=demo", "hydra.run.dir=run")
            else:
                for language, code in examples(TUTORIALS / f"{name}.md"):
                    run_example(language, code, command)
            PICTURES[name]()
