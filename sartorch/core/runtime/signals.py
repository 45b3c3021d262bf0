"""Taking over the signals that ask a process to stop."""

import signal
import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from types import FrameType

Handler = Callable[[int, FrameType | None], None]

STOPS = (signal.SIGINT, signal.SIGTERM)  #: Ctrl-C, and a scheduler's request


def exit_status(number: int) -> int:
    """Return the status that shells report for this signal: 130 for Ctrl-C, and 143 for SIGTERM."""
    return 128 + number


@contextmanager
def handling(numbers: Iterable[int], handler: Handler) -> Iterator[None]:
    """Call ``handler`` for these signals, but for those that are ignored. Only the main thread gets any."""
    before = {}
    if threading.current_thread() is threading.main_thread():
        wanted = [number for number in numbers if signal.getsignal(number) not in (signal.SIG_IGN, None)]
        before = {number: signal.signal(number, handler) for number in wanted}
    try:
        yield
    finally:
        for number, earlier in before.items():
            signal.signal(number, earlier)
