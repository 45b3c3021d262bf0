"""The ``sartorch`` command. It imports torch only once it knows that there is work to do."""

import argparse
import importlib
import io
import logging
import os
import sys
from collections.abc import Sequence

from sartorch import __version__
from sartorch.errors import InputError

USER_FAULT = 2


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="sartorch", description="Automatic target recognition in SAR images.")
    parser.add_argument("--version", action="version", version=f"sartorch {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, text: str, *parents: argparse.ArgumentParser) -> argparse.ArgumentParser:
        return commands.add_parser(name, help=text, description=text, parents=parents, allow_abbrev=False)

    model = argparse.ArgumentParser(add_help=False)
    model.add_argument("model", metavar="MODEL", help="a run's model.safetensors")
    paths = argparse.ArgumentParser(add_help=False)
    paths.add_argument("paths", metavar="PATH", nargs="+", help="an image, or a folder to search")
    reading = argparse.ArgumentParser(add_help=False)
    reading.add_argument("--band", type=int, metavar="N", help="the band to read, from 1")
    reading.add_argument(
        "--scale", choices=["auto", "amplitude", "power", "db"], default="auto", help="what the pixel values are"
    )
    device = argparse.ArgumentParser(add_help=False)
    device.add_argument("--device", default="auto", help="auto (the default), cpu, cuda or cuda:N")

    command("train", "Train and test an experiment (Hydra; see sartorch train --help).")

    evaluate = command("evaluate", "Test a model on a labelled folder.", model, reading, device)
    evaluate.add_argument("root", metavar="DIR", help="labelled data, as for data.root")
    evaluate.add_argument("--protocol", metavar="NAME", help="which chips to test on, or all")
    evaluate.add_argument("--clutter", metavar="DIR", help="clutter scenes or chips, as for data.clutter")
    evaluate.add_argument("--stress", action="store_true", help="also test on shifted, noisy and re-grounded chips")
    evaluate.add_argument("-o", "--output", metavar="DIR", help="write the metrics, predictions and report here")

    predict = command("predict", "Name the target in each chip.", model, paths, reading, device)
    predict.add_argument("-o", "--output", metavar="FILE.csv", help="default: standard output")

    search = argparse.ArgumentParser(add_help=False)
    search.add_argument("-o", "--output", metavar="FILE", help=".csv or .geojson; default: CSV on standard output")
    search.add_argument("--mask", metavar="FILE", help="an image of the same size; its non-zero pixels are left out")
    search.add_argument("--picture", metavar="PATH", help="draw the boxes into this .png, or into this folder")
    search.add_argument("--tile", type=int, default=2048, metavar="N", help="side of the pieces worked on (2048)")

    detect = command("detect", "Find targets in scenes with a trained detector.", model, paths, search, reading, device)
    detect.add_argument("--classify", metavar="MODEL", help="a chip model that names each detection")

    cfar = command(
        "cfar", "Find bright objects in scenes, with no model and no labels.", paths, search, reading, device
    )
    cfar.add_argument("--pfa", type=float, default=1e-6, metavar="P", help="false-alarm rate a pixel (1e-6)")
    cfar.add_argument("--method", choices=["ca", "two-parameter", "os", "fixed"], default="ca", help="default: ca")
    cfar.add_argument(
        "--guard", type=int, default=41, metavar="N", help="odd side of a square that covers a target (41)"
    )
    cfar.add_argument(
        "--window", type=int, metavar="N", help="odd side of the square of clutter around it (guard + 20)"
    )
    cfar.add_argument("--min-pixels", type=int, default=3, metavar="N", help="fewest pixels in a detection (3)")

    export = command("export", "Write a model that runs where only torch is installed.", model)
    export.add_argument(
        "-o", "--output", metavar="FILE", required=True, help=".pt for TorchScript, .pt2 for torch.export"
    )

    info = command("info", "Show what a model, an image or a data folder holds, as sartorch reads it.", reading)
    info.add_argument("path", metavar="PATH")
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    """Run one command. The status is 0, or 2 for a fault in the user's input."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # an ASCII terminal must not cost a finished run
    words = list(sys.argv[1:] if argv is None else argv)
    options = {"command": "train", "words": words[1:]} if words[:1] == ["train"] else vars(_parser().parse_args(words))
    command = importlib.import_module(f"sartorch.commands.{options.pop('command')}")
    from sartorch.commands.console import talking

    with talking():
        try:
            return 0 if command.run(**options) else USER_FAULT
        except InputError as error:
            logging.getLogger("sartorch").error("%s", error)
            return USER_FAULT
        except KeyboardInterrupt:
            return 130
        except BrokenPipeError:  # the reader, such as head, has all that it wants
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
            return 0
