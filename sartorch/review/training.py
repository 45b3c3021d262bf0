"""The page's training. It has a process of its own, so that it can be stopped and the page stays quick.

That process runs this module, and reports its progress and its result as lines of JSON on standard output.
"""

import json
import os
import subprocess
import sys
import threading
from contextlib import redirect_stdout, suppress
from datetime import datetime
from itertools import count
from pathlib import Path
from typing import Any

import sartorch
from sartorch.core.runtime.progress import reporting_to
from sartorch.errors import InputError, naming_missing_libraries
from sartorch.io.models.model_file import RUN_MODEL

_NICENESS = 5  # the page's next chips come first


class Training:
    """One training at a time, each into a new folder under ``outputs``. ``arguments`` are those of ``learn``."""

    def __init__(self, arguments: dict[str, Any] | None) -> None:
        self.status: dict[str, Any] = {}  #: empty at first, and then the ``phase`` with what the process last reported
        self._arguments = arguments
        self._outputs = Path("outputs").absolute()
        self._process: subprocess.Popen[str] | None = None
        self._lock = threading.Lock()

    def start(self) -> None:
        """Start a training, unless one is running."""
        with self._lock:
            if self.status.get("phase") == "running":
                return
            if self._arguments is None:
                raise InputError("There is no model to update. Start with --model, or run `sartorch update`.")
            folder = _new_folder(self._outputs)
            command = [sys.executable, "-P", "-m", __name__, json.dumps(self._arguments | {"folder": str(folder)})]
            self._process = subprocess.Popen(command, stdin=subprocess.DEVNULL, stdout=subprocess.PIPE, text=True)
            self.status = {"phase": "running", "stage": "Starting", "folder": str(folder)}
            threading.Thread(target=self._follow, args=(self._process, folder)).start()

    def stop(self) -> None:
        """Stop the training, if one is running."""
        with self._lock:
            if self._process is not None:
                self._process.terminate()
                self._process = None

    def _follow(self, process: "subprocess.Popen[str]", folder: Path) -> None:
        with process:
            for line in process.stdout or []:
                self.status = json.loads(line) | {"folder": str(folder)}
        with suppress(OSError):
            folder.rmdir()  # if nothing was saved
        with self._lock:
            if self.status["phase"] == "running" and self.status["folder"] == str(folder):
                problem = f"The training ended with the status {process.returncode}. See the terminal."
                self.status = {"phase": "failed", "message": problem} if process is self._process else {}


def _new_folder(outputs: Path) -> Path:
    """Make a folder that did not exist, so that no earlier model is replaced."""
    name = datetime.now().strftime("%Y-%m-%d_%H-%M-%S_label")
    try:
        outputs.mkdir(exist_ok=True)
        for number in count(1):
            folder = outputs / (f"{name}_{number}" if number > 1 else name)
            with suppress(FileExistsError):
                folder.mkdir()
                break
    except OSError as error:
        raise InputError(f"Cannot write into {outputs}: {error.strerror}. Start in another folder.") from error
    return folder


def learn(folder: str, root: str, words: list[str], update: dict[str, Any] | None) -> str:
    """Save a model of the data under ``root`` into ``folder``, and return a line on how good it is.

    That is ``sartorch train`` with further ``words`` or, given its arguments as ``update``, ``sartorch.update``.
    """
    if update is not None:
        return sartorch.update(data=root, output=Path(folder) / RUN_MODEL, **update).headline
    from sartorch.experiment.application import launch, run_task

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
