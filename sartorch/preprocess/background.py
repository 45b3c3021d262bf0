"""Segmenting a chip into target, shadow and background clutter (the ground)."""

from torch import Tensor

from sartorch.core.channels import channels_as_chips, for_all_channels, mean_channel, regrouped
from sartorch.core.checks import check_float, check_int
from sartorch.core.step import PixelStep
from sartorch.preprocess.target import chip_levels, despeckled, median_level, root, shadow_mask, target_mask


class RemoveBackground(PixelStep):
    """Target and shadow segmentation: the target is positive, its shadow a flat negative, and the ground zero.

    Values are scaled between the ground's level and the target's, so neither the gain nor the contrast shows. A
    classifier after this step cannot tell classes apart by the field that they were parked in.

    Args:
        threshold: Where the target begins, from 0 at the ground's level to 1 at its own.
        shadow: The depth of the shadow, against about 2 for the target. 0 leaves it out.
        area: Pixels that every target fills; the level that so many reach is the target's.
    """

    takes_channels = True

    def __init__(self, threshold: float = 0.25, shadow: float = 0.5, area: int = 150) -> None:
        super().__init__()
        self.threshold = check_float("threshold", threshold, 0, 1)
        self.shadow = check_float("shadow", shadow, ends="[)")
        self.area = check_int("area", area, least=4)  # the levels look at one pixel in four

    def _forward(self, x: Tensor) -> Tensor:
        roots = root(x)
        smooth_channels = despeckled(roots)
        smooth = mean_channel(smooth_channels)
        levels = chip_levels(smooth, self.area)
        gain = 1 / (levels.target - levels.ground)
        on_target = for_all_channels(target_mask((smooth - levels.ground) * gain, self.threshold), x)
        in_shadow = for_all_channels(shadow_mask(smooth, levels.ground), x)
        ground = levels.ground if x.dim() == 3 else regrouped(median_level(channels_as_chips(smooth_channels)), x)
        heights = (roots - ground) * for_all_channels(gain, x) * on_target
        return _boost_scatterers(heights) - self.shadow * in_shadow * (1 - on_target)


def _boost_scatterers(heights: Tensor) -> Tensor:
    """``h (1 + h)``, which gives bright points back some of the contrast that the root took from them."""
    return heights * (1 + heights.clamp(0, 3.0))  # linear above 3; chosen on MSTAR's training chips
