"""The process that trains for the page. It reports its progress and its result as lines of JSON on standard output."""

import json
import os
import sys
from contextlib import redirect_stdout, suppress
from pathlib import Path
from typing import Any

import sartorch
from sartorch.core.runtime.progress import reporting_to
from sartorch.errors import InputError, naming_missing_libraries
from sartorch.experiment.application import launch, run_task
from sartorch.io.models.model_file import RUN_MODEL

_NICENESS = 5  # the page's next chips come first


def learn(folder: str, root: str, words: list[str], update: dict[str, Any] | None) -> str:
    """Save a model of the data under ``root`` into ``folder``, and return a line on how good it is.

    Args:
        folder: The run's folder.
        root: The labelled data.
        words: Further words for ``sartorch train``.
        update: The arguments of ``sartorch.update``, if a model is to be updated in place of that.
    """
    if update is not None:
        return sartorch.update(data=root, output=Path(folder) / RUN_MODEL, **update).headline
    headlines = []

    def job(config: Any) -> None:
        run_task(config, announce=lambda outcome, _: headlines.append(outcome.headline))

    launch(job, [f"data.root={root}", f"hydra.run.dir={folder}", *words])
    return f"{headlines[0]}. The chips that this page asks about are the hardest, so expect better on the others."


class _Progress:
    """Stands in for rich's progress bars, and reports the outermost that has several steps."""

    def __init__(self) -> None:
        self.tasks: dict[object, dict[str, Any]] = {}

    def add_task(self, description: str, total: int | None) -> object:
        task = object()
        self.tasks[task] = {"stage": description, "done": 0, "total": total}
        self._report()
        return task

    def advance(self, task: object) -> None:
        self.tasks[task]["done"] += 1
        self._report()

    def remove_task(self, task: object) -> None:
        del self.tasks[task]
        self._report()

    def _report(self) -> None:
        stages = (task for task in self.tasks.values() if (task["total"] or 0) > 1)
        _report(phase="running", **next(stages, {"stage": "Working"}))


def _report(**status: Any) -> None:
    print(json.dumps(status), file=sys.__stdout__, flush=True)


def main(arguments: dict[str, Any]) -> None:
    """Run ``learn``, and report how it ended."""
    if sys.platform != "win32":
        os.nice(_NICENESS)
    try:
        with redirect_stdout(sys.stderr), reporting_to(_Progress()), naming_missing_libraries():
            headline = learn(**arguments)
    except InputError as error:
        _report(phase="failed", message=str(error))
    else:
        _report(phase="done", message=headline, model=str(Path(arguments["folder"]) / RUN_MODEL))


if __name__ == "__main__":
    with suppress(KeyboardInterrupt, BrokenPipeError):  # the server was stopped
        main(json.loads(sys.argv[1]))
