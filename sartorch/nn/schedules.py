"""The learning rate's schedule: a cosine with a warm-up, or any of torch's schedulers."""

import inspect
import math
from collections.abc import Callable
from functools import partial
from typing import Any

from torch.optim import Optimizer, lr_scheduler

from sartorch.errors import InputError, first_line

Scheduler = Callable[..., lr_scheduler.LRScheduler]  #: makes one for an optimiser

_WARM_UP = 0.03  # the share of the steps over which the learning rate rises


def schedule(make: Scheduler | None, optimizer: Optimizer, steps: int, monitored: str) -> dict[str, Any]:
    """Lightning's configuration of the scheduler, for a training of so many steps in all."""
    if make is None:
        return {"scheduler": lr_scheduler.LambdaLR(optimizer, partial(_rate_factor, steps=steps)), "interval": "step"}
    total_steps = inspect.signature(make).parameters.get("total_steps")
    if total_steps is not None and total_steps.default in (None, total_steps.empty):
        make = partial(make, total_steps=steps)
    try:
        scheduler = make(optimizer)
    except (TypeError, ValueError) as error:
        raise InputError(f"The scheduler cannot be made ({first_line(error)}). Check its arguments.") from error
    counts_steps = total_steps is not None or isinstance(scheduler, lr_scheduler.CyclicLR)
    config = {"scheduler": scheduler, "interval": "step" if counts_steps else "epoch"}
    return config | ({"monitor": monitored} if isinstance(scheduler, lr_scheduler.ReduceLROnPlateau) else {})


def _rate_factor(step: int, steps: int) -> float:
    """The share of the highest learning rate at ``step`` of ``steps``: a linear rise, times a falling cosine."""
    rise = min(1, (step + 1) / (_WARM_UP * steps))
    fall = (1 + math.cos(math.pi * step / steps)) / 2
    return rise * fall
