"""The ``sartorch`` command. It imports torch only once it knows that there is work to do."""

import gc
import importlib
import io
import logging
import os
import signal
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext
from pathlib import Path
from types import FrameType

from sartorch.commands import INTERRUPTED, SUCCESS, TERMINATED, USER_FAULT
from sartorch.commands.options import COMMANDS, parse
from sartorch.errors import InputError, naming_missing_libraries


def main(argv: Sequence[str] | None = None) -> int:
    """Run one command. The status is 0, 2 for a fault in the user's input, 130 after Ctrl-C, or 143 after SIGTERM."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # an ASCII terminal must not cost a finished run
    options = parse(list(sys.argv[1:] if argv is None else argv))
    name = options.pop("command")
    if argv is None and "land" in (options.get("mask") or []) and not Path("land").is_file():
        from sartorch.io.geo.coastline import start_unpacking

        start_unpacking()  # on another core, while torch is imported
    with _without_collecting() if argv is None else nullcontext():  # only in a process of the command's own
        run = getattr(importlib.import_module(f"sartorch.commands.{COMMANDS[name].module}"), name)
    from sartorch.commands.console import showing_messages
    from sartorch.core.runtime.signals import handling

    with showing_messages(), handling([signal.SIGTERM], _terminate):
        try:
            with naming_missing_libraries():
                if modules := options.pop("modules", None):
                    from sartorch.io.models.own_code import classes_in

                    options["steps"] = classes_in(modules)
                return SUCCESS if run(**options) else USER_FAULT
        except InputError as error:
            logging.getLogger("sartorch").error("%s", error)
            return USER_FAULT
        except KeyboardInterrupt:
            return INTERRUPTED
        except BrokenPipeError:  # the reader, such as head, has all that it wants
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())  # or Python's last flush would fail too
            return SUCCESS


@contextmanager
def _without_collecting() -> Iterator[None]:
    """Keep the garbage collector off imported objects. Searching them takes a fifth of a short command's time."""
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()


def _terminate(number: int, frame: FrameType | None) -> None:
    """Leave by an exception, so that temporary files are removed and a sweep's finished jobs are summed up."""
    raise SystemExit(TERMINATED)
