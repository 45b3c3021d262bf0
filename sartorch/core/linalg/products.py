"""Large matrix products: the fastest way to one, those that use symmetry, and sums over long batches."""

import platform
from contextlib import suppress
from functools import cache
from pathlib import Path

import torch
from torch import Tensor

from sartorch.core.checks import is_plain
from sartorch.errors import InputError

MAX_GRAM_ROWS = 20_000  #: 1.6 GB in float32, and about four times that to decompose

# Under so many multiplications, or with a side under so many values, oneDNN's setting up costs what it could gain.
_LARGE_PRODUCT = 1 << 24
_LEAST_SIDE = 16


def require_gram_fits(rows: int, who: str, remedy: str) -> None:
    """Refuse a square matrix too large to decompose."""
    if rows > MAX_GRAM_ROWS:
        raise InputError(
            f"{who} would need a {rows:,} × {rows:,} matrix, and the limit is {MAX_GRAM_ROWS:,} rows. {remedy}"
        )


def product(a: Tensor, b: Tensor, offsets: Tensor | None = None) -> Tensor:
    """Return ``a @ b + offsets`` for matrices, in their own precision. On the CPU it is fastest if ``a`` is the larger.

    >>> product(torch.eye(2), torch.ones(2, 1), torch.ones(1))
    tensor([[2.],
            [2.]])
    """
    if not torch.jit.is_scripting():  # noqa: SIM102 - TorchScript skips only a test that stands alone
        if _suits_onednn(a, b, offsets) and onednn_is_faster():
            return through_onednn(a, b, offsets)
    return a @ b if offsets is None else torch.addmm(offsets, a, b)


def through_onednn(a: Tensor, b: Tensor, offsets: Tensor | None = None) -> Tensor:
    """Compute ``product`` by the linear layer of torch's oneDNN, which has no gradient."""
    of_columns = offsets is not None and offsets.shape == b.shape[1:] and offsets.is_contiguous()
    out = torch.ops.mkldnn._linear_pointwise(a, b.T, offsets if of_columns else None, "none", [], "")
    return out if offsets is None or of_columns else out.add_(offsets)


@cache
def onednn_is_faster() -> bool:
    """Tell whether oneDNN beats torch's ``@``, which goes through MKL. It does on AMD's processors alone.

    This is not settled by timing, so that one machine always rounds in one way.
    """
    offered = torch.backends.mkl.is_available() and hasattr(torch.ops.mkldnn, "_linear_pointwise")
    if not offered or torch.backends.cpu.get_cpu_capability() not in ("AVX2", "AVX512"):
        return False
    with suppress(OSError):
        return "AuthenticAMD" in Path("/proc/cpuinfo").read_text()
    return "AuthenticAMD" in platform.processor()


def _suits_onednn(a: Tensor, b: Tensor, offsets: Tensor | None) -> bool:
    """Tell whether this is a large float32 product on the CPU, which nothing records, traces or casts."""
    operands = [a, b] if offsets is None else [a, b, offsets]
    if not all(is_plain(each) and each.dtype == torch.float32 for each in operands):
        return False
    needs_no_copy = a.is_contiguous() and (b.is_contiguous() or b.T.is_contiguous())
    large = a.numel() * b.shape[1] >= _LARGE_PRODUCT and min(*a.shape, b.shape[1]) >= _LEAST_SIDE
    return needs_no_copy and large and bool(torch.backends.mkldnn.enabled)


def gram(x: Tensor, block: int = 192) -> Tensor:
    """Return ``x @ x.T`` for rows ``[n, d]``, computing one triangle in strips of ``block`` rows and mirroring it."""
    if x.is_cuda or len(x) <= block:
        return product(x, x.T)
    out = x.new_empty([len(x), len(x)])
    for start in range(0, len(x), block):
        stop = start + block
        strip = product(x[start:], x[start:stop].T)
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
