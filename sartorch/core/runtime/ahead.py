"""Reading ahead: making the next items on another thread, while this one works on the last."""

from collections import deque
from collections.abc import Generator, Iterable
from concurrent.futures import Future, ThreadPoolExecutor
from contextvars import copy_context
from typing import Any, TypeVar

T = TypeVar("T")
_END: Any = object()


def ahead(items: Iterable[T], depth: int = 1) -> Generator[T, None, None]:
    """The same items, of which up to ``depth`` are made before they are asked for. An error comes in its turn.

    Torch's modes, such as ``no_grad``, do not reach that thread. Once this is closed, nothing more is made.
    """
    iterator = iter(items)
    context = copy_context()
    thread = ThreadPoolExecutor(1, "sartorch-ahead")

    def order() -> Future[T]:
        return thread.submit(context.run, lambda: next(iterator, _END))

    try:
        ordered = deque(order() for _ in range(depth))
        while (item := ordered.popleft().result()) is not _END:
            ordered.append(order())
            yield item
    finally:
        thread.shutdown(cancel_futures=True)
