"""The table of the commands and their options, and the parser that is made from it."""

import argparse
import re
from typing import Any, NamedTuple

from sartorch import __version__

_Option = tuple[list[str], dict[str, Any]]  # the arguments of argparse's ``add_argument``


class Command(NamedTuple):
    """A row of ``COMMANDS``."""

    module: str  #: of this package, which has the command's function
    help: str


def _option(usage: str, text: str | None, **settings: Any) -> _Option:
    """Describe an option or a positional argument. ``usage`` is its names and then its metavar, as ``--port N``."""
    *names, metavar = usage.split()
    return names, {"metavar": metavar, "help": text, **settings}


def _flag(name: str, text: str, **settings: Any) -> _Option:
    """Describe an option that has no metavar. By default it is a switch."""
    return [name], {"help": text, **(settings or {"action": "store_true"})}


def _numbers(text: str) -> list[float]:
    try:
        return [float(word) for word in text.split(",")]
    except ValueError:
        raise argparse.ArgumentTypeError(f"give numbers such as 5200 or 5200,-12, not {text!r}") from None


_IMPORT = _option(
    "--import MODULE",
    "a module or a .py file with your own classes that the model names",
    dest="modules",
    action="append",
)
_MODEL = [_option("model MODEL", "a run's folder or model file, or ships for the built-in detector"), _IMPORT]
_PATHS = _option("paths PATH", "an image, a product, or a folder to search", nargs="+")
_BAND = _option("--band NAME|N", "the band to read: a name such as VH, or a number from 1; default: the model's")
_SCALE = _flag("--scale", "what the pixel values are", choices=["auto", "amplitude", "power", "db"], default="auto")
_DEVICE = _option("--device DEVICE", "auto (the default), cpu, cuda or cuda:N", default="auto")
_ENCODING = _option("--encoding NAME", "of every table and label file, such as gbk (default: UTF-8 or UTF-16)")
_READING = [_BAND, _SCALE, _DEVICE, _ENCODING]
_RESOLUTION = _option("--resolution METRES", "a pixel's size, where the file does not give it", type=float)
_AIS = _option("--ais FILE", "AIS reports as CSV, Parquet or NMEA, or a folder; may be repeated", action="append")
_CSV_OUTPUT = _option("-o --output FILE.csv", "default: standard output")
_TABLE_OUTPUT = _option("-o --output FILE", ".csv, .geojson, .gpkg, .shp or .kml; default: CSV on standard output")
_SEARCH = [
    _PATHS,
    _TABLE_OUTPUT,
    _option("--report FILE.html", "write one page with a picture of each detection"),
    _option("--classify MODEL", "a chip model that names each detection"),
    _option("--aoi FILE|W,S,E,N", "all that is searched: polygons, an image's pixels above 0, or degrees"),
    _option(
        "--mask FILE|land",
        "what is left out: an image's pixels above 0, polygons, or the world's land; may be repeated",
        action="append",
    ),
    _AIS,
    _option("--buffer METRES", "widen the masks by so much", type=float, default=0.0),
    _flag(
        "--sea-level",
        "locate a product as if all were sea; by default for a model of ships, with --ais or with --mask land",
        action=argparse.BooleanOptionalAction,
    ),
    _RESOLUTION,
    _option(
        "--ghost-offset METRES[,DEGREES]",
        "from a target to its azimuth ghosts, where the file does not give it; by default straight up and down",
        type=_numbers,
    ),
    _option("--threshold T", "the lowest score kept, in place of the model's own", type=float),
    _option("--min-length METRES", "leave out what is shorter", type=float),
    _option("--max-length METRES", "leave out what is longer", type=float),
    _flag("--exhaustive", "let a dense model look at every pixel, and not only past its gate"),
    _option("--picture PATH", "draw the boxes into this .png, or into this folder"),
    _option("--tile N", "side of the pieces worked on (2048)", type=int, default=2048),
    _BAND,
    _SCALE,
    _DEVICE,
]

COMMANDS = {
    "train": Command("runs", "Train and test an experiment (Hydra; see sartorch train --help)."),
    "evaluate": Command("runs", "Test a model on a labelled folder."),
    "predict": Command("chips", "Name the target in each chip."),
    "suggest": Command("chips", "List the chips or the detections whose labels would help most."),
    "label": Command("chips", "Label chips or review detections in a browser, the most useful first, and learn."),
    "update": Command("chips", "Teach a recogniser more chips or new classes, or a detector some verdicts."),
    "embed": Command("chips", "Write a chip model's features of each chip."),
    "detect": Command(
        "scenes", "Find targets in scenes with a trained detector, or find and name them with a cascade."
    ),
    "cfar": Command("scenes", "Find bright objects in scenes, with no model and no labels."),
    "match": Command("scenes", "Match detections to AIS, and mark dark ships and what stays put from date to date."),
    "score": Command("scenes", "Compare detections with the truth, in pixels or on the map."),
    "compare": Command("compare", "Table finished runs, with confidence intervals and paired tests."),
    "reproduce": Command("runs", "Make a paper's tables and figures, and say which of its claims hold."),
    "export": Command("chips", "Write a model that runs where only torch is installed."),
    "info": Command("chips", "Show what a model, an image or a data folder holds, as sartorch reads it."),
    "check": Command("check", "Run every experiment on the GPU and on the CPU, and print their agreement and times."),
}

_OPTIONS: dict[str, list[_Option]] = {
    "train": [],
    "evaluate": [
        *_MODEL,
        *_READING,
        _RESOLUTION,
        _option("root DIR", "labelled data, as for data.root"),
        _option("--protocol NAME", "which chips to test on, or all"),
        _option("--clutter DIR", "clutter scenes or chips, as for data.clutter"),
        _flag("--stress", "also test on shifted, noisy and re-grounded chips"),
        _option("-o --output DIR", "write the metrics, predictions and report here"),
    ],
    "predict": [
        *_MODEL,
        _PATHS,
        *_READING,
        _CSV_OUTPUT,
        _flag("--scores", "add a column with each class's score"),
        _option("--explain FILE.html", "show the pixels behind each answer, and the nearest training chips"),
        _option("--training DIR", "for --explain: the training chips, if they have moved"),
    ],
    "suggest": [
        _option("data DIR|DETECTIONS", "a folder of chips, or a table or layer of detections"),
        _option("--model MODEL", "list what this model needs"),
        _option("-n N", "how many to list (20)", type=int, default=20),
        _CSV_OUTPUT,
        _IMPORT,
        *_READING,
    ],
    "label": [
        _option("data DIR|DETECTIONS", "answers go into chips.csv, or into a column verdict"),
        _option("--model MODEL", "ask what this model needs, and update it"),
        _option("--port N", "on 127.0.0.1; default: a free one", type=int, default=0),
        _option("--allow DIR", "also show chips that lie here", action="append", default=[]),
        _IMPORT,
        *_READING,
    ],
    "update": [
        *_MODEL,
        _option("data DIR|DETECTIONS", "the new chips, or detections with a column verdict"),
        _option("-o --output NEW.safetensors", "the updated model", required=True),
        *_READING,
    ],
    "embed": [
        *_MODEL,
        _PATHS,
        _option("-o --output FILE.npz", "the arrays paths and features", required=True),
        *_READING,
    ],
    "detect": [*_MODEL, *_SEARCH],
    "cfar": [
        *_SEARCH,
        _IMPORT,
        _option("--pfa P", "false-alarm rate a pixel (1e-6)", type=float, default=1e-6),
        _flag("--method", "default: ca", choices=["ca", "two-parameter", "os", "fixed"], default="ca"),
        _option("--guard N", "odd side of a square that covers a target (400 m, and at least 41)", type=int),
        _option("--window N", "odd side of the square of clutter around it (guard + 20)", type=int),
        _option("--min-pixels N", "fewest pixels in a detection (3)", type=int, default=3),
    ],
    "match": [
        _option("detections DETECTIONS", "a table or a layer with lon, lat and time", nargs="+"),
        _AIS,
        _TABLE_OUTPUT,
        _ENCODING,
    ],
    "score": [
        _option("detections DETECTIONS", "a table or a layer"),
        _option("truth TRUTH", "a table, a layer, or a folder of labelled scenes"),
        _option("--within METRES", "of a target's centre; default: in its box, or 200 on the map", type=float),
        _option("-o --output FILE.json", "default: standard output"),
        _option("--errors FILE", "the misses and false alarms; default: beside the output"),
        _ENCODING,
    ],
    "compare": [
        _option("runs RUN", "the folder of a run, an evaluation or a sweep", nargs="+"),
        _option("-o --output FILE", ".csv, .md or .tex; default: standard output"),
    ],
    "reproduce": [
        _option("paper PAPER", "enderli, murthy, eryildirim, ohno or jeong"),
        _option("root DIR", "chips, or scenes for jeong; default: simulated", nargs="?"),
        _option("--clutter DIR", "for murthy and eryildirim: clutter scenes or chips"),
        _option("-o --output DIR", "default: a new folder in outputs"),
        _option(
            "--set KEY=VALUE",
            "a key of sartorch train, such as seed=1 or protocol.repeats=10; may be repeated",
            dest="overrides",
            action="append",
            default=[],
        ),
        _DEVICE,
    ],
    "export": [
        *_MODEL,
        _option("-o --output FILE", ".pt for TorchScript, .pt2 for torch.export, or .onnx", required=True),
        _flag("--channel-axis", "have a .pt2 or .onnx take [N, 1, H, W], as a .pt does"),
    ],
    "info": [
        _BAND,
        _SCALE,
        _ENCODING,
        _IMPORT,
        _option("path PATH", None),
        _option("-o --output FILE.png", "draw samples of each class, or scenes with their boxes"),
    ],
    "check": [
        _option("experiments EXPERIMENT", "or cfar, ships or resuming; default: all", nargs="*"),
        _DEVICE,
        _option("-o --output FILE.json", "keep the rows here, with the card and versions"),
        _option("--timeout SECONDS", "the most for one row (900)", type=float, default=900),
    ],
}


def parse(words: list[str]) -> dict[str, Any]:
    """Return the ``command`` and the arguments of its function. The words after ``train`` are left to Hydra."""
    if words[:1] == ["train"]:
        return {"command": "train", "words": words[1:]}
    parser = argparse.ArgumentParser(prog="sartorch", description="Automatic target recognition in SAR images.")
    parser.add_argument("--version", action="version", version=f"sartorch {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, (_, text) in COMMANDS.items():
        command = commands.add_parser(name, help=text, description=text, allow_abbrev=False)
        for names, settings in _OPTIONS[name]:
            command.add_argument(*names, **settings)
    joined: list[str] = []
    for word in words:
        if joined[-1:] == ["--aoi"] and re.match(r"-[\d.]", word):  # argparse would take -5,50,2,52 for an option
            joined[-1] += f"={word}"
        else:
            joined.append(word)
    return vars(parser.parse_args(joined))
