"""What stands for a model's file: the name of one that comes with sartorch, or a run's folder."""

from pathlib import Path

_FOLDER = Path(__file__).parents[2] / "models"
NAMES = ("ships",)
RUN_MODEL = "model.safetensors"


def model_path(name: Path) -> Path:
    """The model in the run folder or the built-in one of this name, unless a file has it. Any other path as it is."""
    if (name / RUN_MODEL).is_file():
        return name / RUN_MODEL
    return _FOLDER / f"{name}.safetensors" if str(name) in NAMES and not name.is_file() else name
