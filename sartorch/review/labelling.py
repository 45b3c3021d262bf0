"""Labelling in a browser, as one function."""

import time
from collections.abc import Sequence
from contextlib import closing
from importlib.util import find_spec
from typing import Any

from sartorch.errors import InputError
from sartorch.io.atomic import PathLike
from sartorch.io.models.own_code import OwnClasses
from sartorch.review.chips import ChipFolder
from sartorch.review.detections import DetectionTable
from sartorch.survey.detections import holds_detections


def label(
    data: PathLike,
    model: PathLike | None = None,
    *,
    port: int = 0,
    allow: Sequence[PathLike] = (),
    band: int | str | None = None,
    scale: str = "auto",
    device: str = "auto",
    encoding: str | None = None,
    steps: OwnClasses = (),
) -> None:
    """Serve a page that asks for the most useful labels or verdicts, print its address, and wait for Ctrl-C.

    Each answer goes at once into the folder's ``chips.csv``, or into the detections' column ``verdict``. The page's
    button saves a model under ``outputs``.

    Args:
        data: A folder of chips with any number of labels, or detections as CSV, GeoJSON, a GeoPackage or a shapefile.
        model: A chip model, or the detector that found the detections. The page asks what this model needs to know,
            and its button updates the model if that can be done.
        port: The port on the loopback address; 0 takes a free one.
        allow: Further folders whose chips may be shown, where ``chips.csv`` or a link leads out of ``data``.
        band: Which band of each image to read, as for ``sartorch.io.open_image``.
        scale: What the stored values are: ``amplitude``, ``power``, ``db``, or ``auto`` to guess.
        device: Where to compute: ``auto``, ``cpu``, ``cuda`` or ``cuda:N``.
        encoding: The encoding of the tables, if they are not Unicode.
        steps: Your own classes that the model's file names.

    Raises:
        InputError: The data or the model cannot be read, the port is taken, or Starlette or uvicorn is missing.
        KeyboardInterrupt: The user has finished.
    """
    if not (find_spec("starlette") and find_spec("uvicorn")):
        raise InputError("The page needs Starlette and uvicorn. Install them with `pip install starlette uvicorn`.")
    from sartorch.review.server import listen, serving

    with listen(port) as listener:
        options: dict[str, Any] = {"band": band, "scale": scale, "device": device, "encoding": encoding, "steps": steps}
        is_table = holds_detections(data)
        subject = DetectionTable(data, model, **options) if is_table else ChipFolder(data, model, allow, **options)
        port = listener.getsockname()[1]
        with closing(subject), serving(subject, listener) as address:
            print(f"Open {address}")
            print(f"From another computer, first run: ssh -N -L {port}:127.0.0.1:{port} THIS_HOST")
            print(f"Each answer goes into {subject.answers.path}. Stop with Ctrl-C.", flush=True)
            while True:
                time.sleep(1)
