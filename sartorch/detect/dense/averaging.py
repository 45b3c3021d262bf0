"""Weight averaging after fine-tuning (WiSE-FT, by Wortsman et al., 2022).

A few scenes teach a network their own targets, and make it forget other kinds. Part of the way back to its start, it
has most of both. The shares and the tolerance are empirical.
"""

import logging
from collections.abc import Callable

import torch
from torch import nn

from sartorch.detect.dense.scenes import StoredScene

log = logging.getLogger(__name__)


def judging_scenes(trained: list[StoredScene]) -> list[StoredScene]:
    """Where none is held out: the first training scenes that have 500 targets, or none if all have under 20."""
    count = 0
    for position, scene in enumerate(trained):
        count += len(scene.targets)
        if count >= 500:
            return trained[: position + 1]
    return trained if count >= 20 else []


def average_weights(network: nn.Module, start: nn.Module, f1: Callable[[], float]) -> None:
    """Keep the least of the fine-tuning that gives nearly the best ``f1`` of the network as it then is."""
    tuned = {name: values.clone() for name, values in network.state_dict().items()}
    before = {name: values for name, values in start.state_dict().items() if values.is_floating_point()}

    def keep(share: float) -> None:
        mixed = {name: torch.lerp(values.to(tuned[name]), tuned[name], share) for name, values in before.items()}
        network.load_state_dict(tuned | mixed)

    figures = {}
    for share in (0.4, 0.7, 1.0):
        keep(share)
        figures[share] = f1()
    chosen = min(share for share, figure in figures.items() if figure >= max(figures.values()) - 0.02)
    keep(chosen)
    log.info("The weights lie %.0f%% of the way from the start's to the fine-tuned ones.", 100 * chosen)
