"""The JSON file of a device's checks or benchmarks: the card, the versions, and each row as it is finished."""

import json
import platform
from datetime import UTC, datetime
from functools import partial
from importlib.metadata import distributions
from pathlib import Path
from typing import Any

import torch

from sartorch.core.runtime.devices import resolve_device
from sartorch.core.runtime.isolation import DONE, REFUSED, Job, Result, Worker
from sartorch.core.runtime.threads import cores
from sartorch.errors import InputError
from sartorch.io.atomic import PathLike, write_file

_PACKAGES = {"sartorch", "torch", "torchvision", "lightning", "triton", "timm", "numpy", "scipy", "scikit-learn"}
_PACKAGES |= {"opencv-python-headless", "fastersom"}


class Record:
    """Rows that are written to a file after each, so that a run that is cut short keeps what it has finished.

    Args:
        path: The file, or None to keep none.
        machine: From ``describe_machine``.
    """

    def __init__(self, path: PathLike | None, machine: dict[str, Any]) -> None:
        self.path = path
        self.rows: list[dict[str, Any]] = []
        self._content = {"started": datetime.now(UTC).isoformat(timespec="seconds"), **machine, "rows": self.rows}
        self._write()

    def add(self, result: Result) -> None:
        """Add a job's figures, which are a dict, or the reason why it has none."""
        figures = result.value if result.status == DONE else {"reason": result.value}
        self.rows.append({"name": result.name, "status": result.status, "row_seconds": result.seconds, **figures})
        self._write()

    def _write(self) -> None:
        if self.path is not None:
            write_file(Path(self.path), (json.dumps(self._content, indent=2) + "\n").encode())


def describe_machine(device: str, worker: Worker, seconds: float) -> dict[str, Any]:
    """Choose the device, and return it with the card's name and the versions in use.

    The worker does so, because a card may admit only one process, and a faulty one may never answer.
    """
    result = worker.run(Job("machine", partial(_description, device), seconds))
    if result.status != DONE:
        raise InputError(result.value if result.status == REFUSED else f"Torch could not start. {result.value}")
    return dict(result.value)


def _description(name: str) -> dict[str, Any]:
    device = resolve_device(name)
    installed = {each.name.lower(): each.version for each in reversed(list(distributions())) if each.name}
    versions = {"python": platform.python_version(), "cuda": torch.version.cuda}
    versions |= {name: installed[name] for name in sorted(_PACKAGES & set(installed))}
    card = None
    if device.type == "cuda":
        properties = torch.cuda.get_device_properties(device)
        capability = f"{properties.major}.{properties.minor}"
        card = {"name": properties.name, "bytes": properties.total_memory, "capability": capability}
        versions["cudnn"] = str(torch.backends.cudnn.version())
    processor = {"cores": cores(), "instructions": torch.backends.cpu.get_cpu_capability()}
    return {"device": str(device), "card": card, "processor": processor, "versions": versions}
