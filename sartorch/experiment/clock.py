"""Timing work that may run on a GPU."""

import time

import torch


def clock() -> float:
    """Seconds, once any GPU has finished its work."""
    if torch.cuda.is_initialized():
        torch.cuda.synchronize()
    return time.perf_counter()
