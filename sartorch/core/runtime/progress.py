"""What a running job shows on standard error: progress bars, which the command switches on, and libraries' messages."""

import logging
import sys
from collections.abc import Iterable, Iterator, Sized
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, TypeVar

T = TypeVar("T")
_display: ContextVar[Any] = ContextVar("display", default=None)


@contextmanager
def showing_progress() -> Iterator[None]:
    """Draw a bar for each ``track`` in this block, if standard error is a terminal."""
    if not sys.stderr.isatty() or _display.get() is not None:
        yield
        return
    from rich.console import Console
    from rich.progress import Progress

    with Progress(console=Console(stderr=True), transient=True, redirect_stdout=False) as bars, reporting_to(bars):
        yield


@contextmanager
def reporting_to(display: Any) -> Iterator[None]:
    """Have each ``track`` in this block call ``add_task``, ``advance`` and ``remove_task`` of ``display``."""
    token = _display.set(display)
    try:
        yield
    finally:
        _display.reset(token)


def track(items: Iterable[T], description: str, total: int | None = None) -> Iterator[T]:
    """Yield ``items`` while advancing a bar. ``total`` is their number, for items that have no length."""
    display = _display.get()
    if display is None:
        yield from items
        return
    from rich.markup import escape

    if isinstance(items, Sized):
        total = len(items)
    task = display.add_task(escape(description), total=total)
    try:
        for item in items:
            yield item
            display.advance(task)
    finally:
        display.remove_task(task)


@contextmanager
def logging_from(library: str, least_level: int) -> Iterator[None]:
    """Let a library's logger pass only messages of this level or higher during the block."""
    logger = logging.getLogger(library)
    level = logger.level
    logger.setLevel(least_level)
    try:
        yield
    finally:
        logger.setLevel(level)
