"""Where a GPU may round float32 operands to TF32's three digits: in a network's training, and nowhere else.

Torch allows TF32 in convolutions by default, and many programs allow it in matrix products too. A kernel matrix of
three digits has no Cholesky factor, and a score would depend on the algorithm that cuDNN picks for the batch's size.
"""

from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from typing import Any

import torch

_CUDNN: Any = torch.backends.cudnn  # whose switches torch adds at run time


def without_tf32(device: torch.device) -> AbstractContextManager[None]:
    """Keep float32 exact on this device during the block, whatever the program has allowed."""
    return _precisions(products="ieee", convolutions="ieee") if device.type == "cuda" else nullcontext()


def with_tf32_convolutions(device: torch.device) -> AbstractContextManager[None]:
    """Allow TF32 in convolutions during the block, as torch does by default. Training's own noise is far larger."""
    products = torch.backends.cuda.matmul.fp32_precision
    return _precisions(products, convolutions="tf32") if device.type == "cuda" else nullcontext()


@contextmanager
def _precisions(products: str, convolutions: str) -> Iterator[None]:
    matmul = torch.backends.cuda.matmul
    with ExitStack() as restoring:
        if (matmul.fp32_precision == "tf32") != (products == "tf32"):
            restoring.callback(setattr, matmul, "fp32_precision", matmul.fp32_precision)
            matmul.fp32_precision = products
        if (_CUDNN.conv.fp32_precision == "tf32") != (convolutions == "tf32"):
            restoring.callback(_set_cudnn, _CUDNN.conv.fp32_precision, _CUDNN.rnn.fp32_precision)
            _set_cudnn(convolutions, convolutions)
        yield


def _set_cudnn(convolutions: str, recurrences: str) -> None:
    """Set the older switch too: ``torch.export`` reads it, and raises an error if it disagrees with the newer ones."""
    _CUDNN.allow_tf32 = convolutions == "tf32"
    _CUDNN.conv.fp32_precision = convolutions
    _CUDNN.rnn.fp32_precision = recurrences
