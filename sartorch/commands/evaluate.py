"""``sartorch evaluate``: test a saved model on labelled data."""

from pathlib import Path
from typing import Any

from sartorch.commands.console import print_headline, print_report_path, print_table
from sartorch.experiment.evaluation import evaluate
from sartorch.experiment.outcome import REPORT, require_no_training_record
from sartorch.io.data_files import TEST_FILES, inputs_under
from sartorch.io.models.model_file import model_path
from sartorch.io.outputs import require_own_places


def run(model: str, root: str, output: str | None, **options: Any) -> bool:
    """Print the figures and, with ``output``, write a run folder without a model."""
    folder = None if output is None else Path(output)
    if folder:
        require_no_training_record(folder)
        inputs = inputs_under([model_path(Path(model)), root, options["clutter"]])
        require_own_places([folder / name for name in TEST_FILES], inputs)
    outcome = evaluate(model, root, **options)
    if folder:
        outcome.write(folder)
    print_headline(outcome.headline, outcome.metrics["simulated"])
    if folder:
        print_report_path(folder / REPORT)
    if "stress" in outcome.metrics:
        rows = [(name, f"{accuracy:.2%}") for name, accuracy in outcome.metrics["stress"].items()]
        print_table(["stress test", "accuracy"], rows)
    return True
