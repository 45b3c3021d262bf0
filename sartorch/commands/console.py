"""What the command says: messages and progress on standard error, results on standard output."""

import logging
import sys
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from sartorch.core.runtime.progress import showing_progress
from sartorch.errors import InputError
from sartorch.io.receipts import write_result


class _Messages(logging.Handler):
    """Prints each distinct message once, to whatever standard error is now: a progress bar replaces it."""

    def __init__(self) -> None:
        super().__init__()
        self.said: set[str] = set()

    def emit(self, record: logging.LogRecord) -> None:
        prefix = f"{record.levelname.lower()}: " if record.levelno >= logging.WARNING else ""
        message = prefix + record.getMessage()
        if message not in self.said:
            self.said.add(message)
            print(message, file=sys.stderr)


@contextmanager
def showing_messages() -> Iterator[None]:
    """Show the library's messages and progress in this block."""
    logger = logging.getLogger("sartorch")
    old_level, old_propagate, old_handlers = logger.level, logger.propagate, logger.handlers
    logger.setLevel(logging.INFO)
    logger.propagate = False
    logger.handlers = [_Messages()]
    try:
        with showing_progress():
            yield
    finally:
        logger.setLevel(old_level)
        logger.propagate, logger.handlers = old_propagate, old_handlers


def deliver(data: bytes, output: str | None = None) -> None:
    """Write a result to its file or, without one, to standard output."""
    if output is not None:
        write_result(Path(output), data)
        return
    try:
        sys.stdout.flush()
        sys.stdout.buffer.write(data)
        sys.stdout.buffer.flush()
    except BrokenPipeError:
        raise
    except OSError as error:
        raise InputError(f"Cannot write to standard output: {error.strerror}. Free some space, or use -o.") from error


def print_table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """Print aligned columns, never cut short: rich would squeeze them into the width of the terminal."""
    from rich.console import Console
    from rich.table import Table

    table = Table(*header, box=None, pad_edge=False)
    for row in rows:
        table.add_row(*map(str, row))
    Console(markup=False, highlight=False, emoji=False, width=500).print(table)
