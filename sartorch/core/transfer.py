"""Copying tensors to a GPU without making the host wait for the work that is queued there."""

from collections.abc import Iterable, Iterator
from typing import Any

import torch
from torch import Tensor


def feed(batches: Iterable[Tensor], device: torch.device) -> Iterator[Tensor]:
    """Yield each batch on ``device``. Copies to a GPU run from pinned memory on their own stream, beside the work."""
    copies = torch.cuda.Stream(device) if device.type == "cuda" else None
    for batch in batches:
        if copies is None or not batch.is_cpu:
            yield batch.to(device)
            continue
        with torch.cuda.stream(copies):
            moved = batch.pin_memory().to(device, non_blocking=True)
        torch.cuda.current_stream(device).wait_stream(copies)
        moved.record_stream(torch.cuda.current_stream(device))
        yield moved


def send(values: Tensor, device: torch.device) -> Tensor:
    """Copy a small tensor to the device. It goes through pinned memory, so that the host does not wait for a GPU."""
    if device.type == "cuda" and values.is_cpu:
        return values.pin_memory().to(device, non_blocking=True)
    return values.to(device)


def tensor_on(device: torch.device, values: Any, dtype: torch.dtype | None = None) -> Tensor:
    """Make a tensor of these numbers on the device, without the wait of ``torch.tensor(values, device=device)``."""
    return send(torch.tensor(values, dtype=dtype, device="cpu"), device)
