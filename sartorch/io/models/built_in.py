"""The models that come with sartorch."""

from pathlib import Path

_FOLDER = Path(__file__).parents[2] / "models"
NAMES = ("ships",)


def model_path(name: Path) -> Path:
    """The file of the built-in model of this name, unless the user has a file of that name. Any other path as it is."""
    return _FOLDER / f"{name}.safetensors" if str(name) in NAMES and not name.is_file() else name
