"""Earlier releases as peers, from this repository's history."""

import subprocess
from pathlib import Path


def check_out(commit: str, folder: Path) -> Path:
    """Write that commit's files into a subfolder of its name."""
    release = folder / commit
    release.mkdir(exist_ok=True)
    archive = subprocess.run(["git", "archive", commit], cwd=Path(__file__).parents[1], check=True, capture_output=True)
    subprocess.run(["tar", "-xC", release], input=archive.stdout, check=True)
    return release
