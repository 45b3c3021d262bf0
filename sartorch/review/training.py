"""Running the page's training in a process of its own, so that it can be stopped and the page stays quick."""

import json
import subprocess
import sys
import threading
from collections.abc import Callable
from contextlib import suppress
from datetime import datetime
from itertools import count
from pathlib import Path
from typing import Any

from sartorch.errors import InputError


class Training:
    """One training at a time, each into a new folder under ``outputs``.

    Args:
        lesson: Returns the arguments of ``trainer.learn``.

    Attributes:
        status: Empty at first. It then has the ``phase``, and what ``trainer`` last reported.
    """

    def __init__(self, lesson: Callable[[], dict[str, Any]]) -> None:
        self.status: dict[str, Any] = {}
        self._lesson = lesson
        self._outputs = Path("outputs").absolute()
        self._process: subprocess.Popen[str] | None = None
        self._lock = threading.Lock()

    def start(self) -> None:
        """Start a training, unless one is running."""
        with self._lock:
            if self.status.get("phase") == "running":
                return
            lesson = self._lesson()
            folder = _new_folder(self._outputs)
            arguments = lesson | {"folder": str(folder)}
            command = [sys.executable, "-P", "-m", "sartorch.review.trainer", json.dumps(arguments)]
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
