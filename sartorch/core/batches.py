"""Turning samples as users hold them into batches of one shape each."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from sartorch.core.checks import as_real, as_tensor, is_finite, require_finite, sum_is_finite
from sartorch.core.datasets import LazyList, is_dataset, samples_of
from sartorch.core.transfer import tensor_on
from sartorch.errors import InputError

#: One batch ``[N, ...]``, or ``N`` samples whose shapes may differ.
Samples = Tensor | Sequence[Tensor]


def as_samples(x: Any, images: bool = False) -> Samples:
    """A batch as one tensor, or as a list of tensors where it came as a list. NaN and infinity are refused.

    ``images`` that come as ``[1, H, W]`` lose their channel. Those of a ``Dataset`` are read when they are wanted.
    """
    if isinstance(x, LazyList):
        return x
    if is_dataset(x):
        return samples_of(x)
    if not isinstance(x, list | tuple):
        batch = as_tensor(x).detach()
        if batch.dim() == 0:
            raise InputError("Pipeline expects a batch [N, ...], got a single number.")
        require_finite(batch, "The input")
        return batch[:, 0] if images and batch.dim() == 4 and batch.shape[1] == 1 else batch
    chips = [as_tensor(chip).detach() for chip in x]
    for index, chip in enumerate([] if _sums_are_finite(chips) else chips):
        if not is_finite(chip):
            raise InputError(f"The chip at index {index} holds NaN or infinite values. Leave it out, or fill them.")
    return [chip[0] if images and chip.dim() == 3 and len(chip) == 1 else chip for chip in chips]


def _sums_are_finite(chips: list[Tensor]) -> bool:
    """Whether chips on one device are known to hold no NaN or infinity. A GPU is waited for once, and not for each."""
    sums = [chip.sum() for chip in chips if chip.is_floating_point() or chip.is_complex()]
    return len({each.device for each in sums}) == 1 and sum_is_finite(torch.stack(sums))


def plan_batches(chips: Samples, batch_size: Callable[[Tensor], int]) -> list[list[int]]:
    """The indices of each batch. ``batch_size`` says, for a batch of one, how many such samples go together."""
    by_shape = defaultdict(list)
    if isinstance(chips, Tensor):  # taking it apart would cost as long as a GPU's work on it
        by_shape[chips.shape[1:]] = list(range(len(chips)))
    else:
        for index, chip in enumerate(chips):
            by_shape[chip.shape].append(index)
    batches = []
    for alike in by_shape.values():
        example = chips[alike[0]]
        size = batch_size(example[None])
        batches += [alike[start : start + size] for start in range(0, len(alike), size)]
    return batches


def batch_indices(plan: list[list[int]], device: torch.device) -> list[slice | Tensor]:
    """What picks each batch from a tensor on ``device``. Indexing with a list would make the host wait each time."""
    flat = tensor_on(device, [index for indices in plan for index in indices])
    pieces = flat.split([len(indices) for indices in plan])
    runs = [slice(indices[0], indices[-1] + 1) for indices in plan]
    return [run if run.stop - run.start == len(each) else each for run, each in zip(runs, pieces, strict=True)]


def take_batch(chips: Samples, indices: list[int]) -> Tensor:
    """One of the batches of ``plan_batches``, as a tensor."""
    if isinstance(chips, Tensor):  # all have one shape, so the indices are a run and need no copy
        return chips[indices[0] : indices[-1] + 1]
    batch = [chips[index] for index in indices]
    if len({chip.dtype for chip in batch}) > 1:
        batch = [as_real(chip) for chip in batch]
    return torch.stack(batch)
