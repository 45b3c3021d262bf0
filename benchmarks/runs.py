"""Running experiments as the command does, for the tables."""

import contextlib
import io
import json
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import sartorch
from benchmarks.harness import data_folder
from sartorch.cli import main


def train(*words: str) -> dict[str, Any]:
    """The metrics of ``sartorch train``, and its ``model``. ``{data}`` in a word is the data folder."""
    with tempfile.TemporaryDirectory() as folder, contextlib.redirect_stdout(io.StringIO()):
        words = tuple(word.replace("{data}", str(data_folder())) if "{data}" in word else word for word in words)
        if main(["train", *words, f"hydra.run.dir={folder}"]):
            raise SystemExit(f"failed: {words}")
        return _metrics(Path(folder)) | {"model": sartorch.load(Path(folder) / "model.safetensors")}


def _metrics(run: Path) -> dict[str, Any]:
    """A run's metrics. A detector's are those of the whole test set, copies included, as the papers give them."""
    metrics = json.loads((run / "metrics.json").read_text())
    return metrics | metrics.get("with_copies", {})


def kept_or_measured(folder: Path | None, name: str, measure: Callable[[], dict[str, Any]]) -> dict[str, Any]:
    """The metrics that ``measure`` gives, without the model. With a ``folder`` they are kept there, and reused."""
    file = folder and folder / f"{name}.json"
    if file and file.exists():
        return json.loads(file.read_text())
    metrics = {key: value for key, value in measure().items() if key != "model"}
    if file:
        file.parent.mkdir(parents=True, exist_ok=True)
        file.write_text(json.dumps(metrics))
    return metrics


def percent(metrics: dict[str, Any], name: str = "accuracy", digits: int = 1) -> str:
    """A figure, with its spread if it has one."""
    spread = f" ± {100 * metrics[f'{name}_std']:.{digits}f}" if f"{name}_std" in metrics else ""
    return f"{100 * metrics[name]:.{digits}f}{spread}"


def trained(folder: Path, name: str, *words: str) -> tuple[Any, dict[str, Any]]:
    """The model and the metrics of the run ``name``, which ``sartorch train`` makes if it is not there."""
    run = folder / name
    if not (run / "metrics.json").exists():
        with contextlib.redirect_stdout(io.StringIO()):
            if main(["train", *words, f"hydra.run.dir={run}"]):
                raise SystemExit(f"failed: {words}")
    return sartorch.load(run / "model.safetensors"), _metrics(run)
