"""Earlier releases as peers, from this repository's history."""

import importlib
import subprocess
import sys
import tempfile
from pathlib import Path
from types import ModuleType


def check_out(commit: str, folder: Path) -> Path:
    """Write that commit's files into a subfolder of its name."""
    release = folder / commit
    release.mkdir(exist_ok=True)
    archive = subprocess.run(["git", "archive", commit], cwd=Path(__file__).parents[1], check=True, capture_output=True)
    subprocess.run(["tar", "-xC", release], input=archive.stdout, check=True)
    return release


def import_released(commit: str, name: str) -> ModuleType:
    """A module of that commit, beside today's. All that it imports from sartorch is of that commit too."""
    current = _forget_sartorch()
    with tempfile.TemporaryDirectory() as folder:
        sys.path.insert(0, str(check_out(commit, Path(folder))))
        try:
            return importlib.import_module(name)
        finally:
            del sys.path[0]
            _forget_sartorch()
            sys.modules.update(current)


def _forget_sartorch() -> dict[str, ModuleType]:
    return {name: sys.modules.pop(name) for name in list(sys.modules) if name.partition(".")[0] == "sartorch"}
