"""Why a chip model answered as it did: occlusion sensitivity."""

import math

import torch
from torch import Tensor

from sartorch.classify.wrappers import Calibrated
from sartorch.core.checks import as_real
from sartorch.core.pipeline import Pipeline
from sartorch.core.scale import unchecked_scale

_STEPS = 20  # of the patch across a chip; it is two steps wide


def occlusion_map(model: Pipeline, chip: Tensor, azimuth: float, best: int, second: int) -> Tensor:
    """Return, as ``[H, W]``, how far hiding a pixel lowers one class's margin over another (Zeiler and Fergus).

    A square patch at the chip's median level slides over it. A pixel has the mean of the patches that cover it.
    """
    chip = chip if chip.is_complex() else as_real(chip)
    rows, columns = (_patches(length) for length in chip.shape[-2:])
    level = as_real(chip).flatten(-2).median(-1).values[..., None, None].to(chip.dtype)
    uncalibrated = _uncalibrated(model)

    def lead(chips: Tensor) -> Tensor:
        with unchecked_scale():
            scores = uncalibrated.scores(chips, [azimuth] * len(chips)).cpu()
        return scores[:, best] - scores[:, second]

    strips = ([torch.where(down[:, None] & across, level, chip) for across in columns] for down in rows)
    losses = lead(chip[None]) - torch.stack([lead(torch.stack(strip)) for strip in strips])
    row_shares, column_shares = (each.to(losses.dtype) / each.sum(0) for each in (rows, columns))
    return row_shares.T @ losses @ column_shares


def _patches(length: int) -> Tensor:
    """Return which pixels each patch covers along an axis, as a mask ``[patches, length]``."""
    step = math.ceil(length / _STEPS)
    starts = torch.arange(0, max(1, length - step), step)[:, None]
    places = torch.arange(length)
    return (starts <= places) & (places < starts + 2 * step)


def _uncalibrated(model: Pipeline) -> Pipeline:
    """Return the model without its calibration. Probabilities saturate, and would hide what a sure answer rests on."""
    *transforms, last = model
    return (
        Pipeline(*transforms, last.classifier).to(model.fitted_input.device) if isinstance(last, Calibrated) else model
    )
