"""Large matrix products that use symmetry, and their sums over long batches."""

import numpy as np
import torch
from torch import Tensor

from sartorch.core.checks import is_plain
from sartorch.core.runtime.memory import empty_output
from sartorch.core.runtime.threads import numpy_on_one_thread
from sartorch.errors import InputError

MAX_GRAM_ROWS = 20_000  #: 1.6 GB in float32, and about four times that to decompose


def require_gram_fits(rows: int, who: str, remedy: str) -> None:
    """Refuse a square matrix too large to decompose."""
    if rows > MAX_GRAM_ROWS:
        raise InputError(
            f"{who} would need a {rows:,} × {rows:,} matrix, and the limit is {MAX_GRAM_ROWS:,} rows. {remedy}"
        )


def gram(x: Tensor, block: int = 192) -> Tensor:
    """Return ``x @ x.T`` for rows ``[n, d]``, computing one triangle and mirroring it.

    On one thread, NumPy's symmetric product (syrk) does that. Torch has none, and takes strips of ``block`` rows.
    """
    if is_plain(x) and torch.get_num_threads() == 1 and (x.is_contiguous() or x.T.is_contiguous()):
        rows = x.detach().numpy()
        with numpy_on_one_thread(), np.errstate(all="ignore"):
            return torch.from_numpy(rows @ rows.T)
    if x.is_cuda or len(x) <= block:
        return x @ x.T
    out = empty_output(x, [len(x), len(x)])
    for start in range(0, len(x), block):
        stop = start + block
        strip = x[start:] @ x[start:stop].T
        out[start:, start:stop] = strip
        out[start:stop, stop:] = strip[block:].T
    return out


def scatter(x: Tensor, centre: Tensor | None = None, rows: int = 4096) -> Tensor:
    """Return the sum of ``(v - centre)(v - centre)ᵀ`` over the rows of ``x``, in float64, ``rows`` at a time."""
    total = x.new_zeros(x.shape[1], x.shape[1], dtype=torch.float64)
    for chunk in x.split(rows):
        if centre is not None:
            chunk = chunk - centre
        total += gram(chunk.T)
    return total
