"""Telling an 8-bit picture from measured amplitude, whatever its gain.

A picture was stretched so that its targets show, and labelled by eye. What is nearly black in it is no target, however
much blacker the sea may be. Counts and calibrated values have no white to judge that by.
"""

import torch
from torch import Tensor

from sartorch.detect.levels import level_sums, mean_level
from sartorch.detect.tiling import MaskedImage

USUAL_WHITE = 10.0  #: times the surroundings' level: where a viewer would put white, as it is in most of SSDD


def white_of(amplitude: Tensor) -> Tensor:
    """The value of white in an image ``[H, W]`` that is a picture, and 0 for any other."""
    return _white(_brightest(amplitude), _step(amplitude), level_sums(amplitude[None])[0])


def scene_white(scene: MaskedImage) -> Tensor:
    """The same for a scene of any size. It is read only until it shows that it is no picture, or its whitest value."""
    brightest = []
    steps = []
    sums = []
    for strip in map(Tensor.float, scene.first_pass()):
        brightest.append(_brightest(strip))
        steps.append(_step(strip))
        sums.append(level_sums(strip[None])[0])
        white = _white(max(brightest), min(steps), torch.stack(sums).sum(0))
        if (white == 0 and min(steps).isfinite()) or (max(brightest) == 255 and min(steps) == 1 and scene.is_8bit):
            break
    return white


def _white(brightest: Tensor, step: Tensor, sums: Tensor, usual_white: float = USUAL_WHITE) -> Tensor:
    """The brightest value, unless the picture shows nothing bright: in empty sea, that would be mere speckle."""
    is_picture = (brightest <= 3 * 256 * step) & step.isfinite()  # the mean of three colours has thirds of a grey level
    least = torch.minimum(usual_white * mean_level(sums).float(), 255 * step)
    return torch.where(is_picture, torch.maximum(brightest, least), 0.0)


def _brightest(amplitude: Tensor) -> Tensor:
    return amplitude.nan_to_num(0.0).max()


def _step(amplitude: Tensor, samples: int = 2048) -> Tensor:
    """The least difference among a sample of the positive values; infinite if they are all alike."""
    golden = 0.6180339887498949  # its multiples spread evenly, where a fixed stride might keep to one column
    shares = (golden * torch.arange(samples, dtype=torch.float64, device=amplitude.device)).frac()
    ordered = amplitude.take((shares * amplitude.numel()).long()).nan_to_num(0.0).sort().values
    gaps = ordered[1:] - ordered[:-1]
    return torch.where((gaps > 0) & (ordered[:-1] > 0), gaps, torch.inf).min()
