"""What a model is being fitted on, for a step deep inside it that must know a second run for the same one.

Such a step's own input will not do: a GPU computes it with other roundings each time.
"""

import hashlib
import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from sartorch.core.component import Component


class _Origin:
    def __init__(self, model: Component, inputs: Iterable[Tensor]) -> None:
        self.model = model
        self.inputs = inputs
        self.marks_given = 0

    @cached_property
    def digest(self) -> bytes:
        """Hash the model's settings and inputs. This is done only when asked for, as it reads all the data."""
        digest = hashlib.sha256(repr(_described(self.model)).encode())
        for values in self.inputs:
            digest.update(repr(values.shape).encode())
            digest.update(bytes_of(values))
        return digest.digest()


_current: ContextVar[_Origin | None] = ContextVar("origin", default=None)


@contextmanager
def fitting(model: Component, inputs: Iterable[Tensor]) -> Iterator[None]:
    """Say that ``model`` is being fitted on ``inputs``. Of models inside one another, the outermost counts."""
    token = _current.set(_current.get() or _Origin(model, inputs))
    try:
        yield
    finally:
        _current.reset(token)


def next_mark() -> bytes | None:
    """Return bytes that identify the model's settings, its inputs and this call, or None outside ``fitting``."""
    origin = _current.get()
    if origin is None:
        return None
    origin.marks_given += 1
    return origin.digest + str(origin.marks_given).encode()


def bytes_of(values: Tensor) -> memoryview:
    """Return a tensor's memory, for a digest."""
    flat = values.detach().cpu().resolve_conj().contiguous().flatten()
    return flat.view(torch.uint8).numpy().data if flat.numel() else memoryview(b"")


def _described(value: Any) -> Any:
    """Describe a setting without what may differ between two runs of one training, such as an object's address."""
    if isinstance(value, Component):
        settings = value.settings().items()
        return type(value).__name__, {name: _described(own) for name, own in settings if name not in value._incidental}
    if isinstance(value, list | tuple):
        return [_described(item) for item in value]
    return without_addresses(repr(value))


def without_addresses(text: str) -> str:
    """Remove the memory addresses from a ``repr``, so that it is the same in every run."""
    return re.sub(r" at 0x\w+", "", text)
