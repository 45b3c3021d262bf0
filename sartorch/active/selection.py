"""Choose the chips or the detections whose labels would help most, by greedy V-optimal design."""

import torch
from torch import Tensor

from sartorch.classify.scores import top2_margin
from sartorch.classify.transduction.posterior import Posterior
from sartorch.core.runtime.devices import generator
from sartorch.core.transfer import send

_CANDIDATES = 1500  # chips that are weighed against one another; the cost is their number squared
_MOST_SKIPPED = 500  # that keep their like from being asked
_LEAST_DOUBT = 0.002  # so that a class which no label has shown yet can still be found


def greedy_design(covariance: Tensor, noise: Tensor, mass: Tensor, priority: Tensor | float, count: int) -> Tensor:
    """Return up to ``count`` positions, each the one whose observation would most lower the variance of all.

    The variance does not depend on the answer, so each choice allows for those before it, and a batch is varied.

    Args:
        covariance: ``[N, N]`` between the candidates.
        noise: The variance of an observation, for all or for each.
        mass: ``[N]``: the weight of each candidate's variance.
        priority: A factor on each candidate's gain.
        count: How many to choose.
    """
    chosen = mass.new_empty(min(count, len(mass)), dtype=torch.long)
    gains = mass @ covariance.square()
    variances = covariance.diagonal() + noise
    updates = covariance.new_zeros(len(chosen), len(mass))  # the covariance is less their outer products
    for place in range(len(chosen)):
        best = (priority * gains.clamp_min(0) / variances).index_fill(0, chosen[:place], -1).argmax(keepdim=True)
        chosen[place : place + 1] = best
        earlier = updates[:place]
        update = (covariance[best][0] - earlier[:, best][:, 0] @ earlier) / variances[best].sqrt()
        weighted = mass * update
        overlap = covariance @ weighted - (earlier @ weighted) @ earlier
        gains += update * (update * (update @ weighted) - 2 * overlap)
        variances = (variances - update.square()).maximum(noise)
        updates[place] = update
    return chosen


def most_informative(posterior: Posterior, count: int, skipped: Tensor) -> Tensor:
    """Return up to ``count`` unlabelled chips, best first.

    Both a chip and those that its label tells about count by how doubtful they are. ``skipped`` chips count as chosen
    already, so their twins are not asked in their place.
    """
    is_open = posterior.y < 0
    skipped = skipped[is_open[skipped]]
    is_open[skipped] = False
    candidates, doubt, mass = _candidates(posterior, is_open.nonzero()[:, 0], max(_CANDIDATES, count))
    covariance = _covariance_given(posterior, candidates, torch.cat([posterior.known, skipped[:_MOST_SKIPPED]]))
    return candidates[greedy_design(covariance, posterior.noise, mass, doubt, count)]


def _candidates(posterior: Posterior, chips: Tensor, most: int) -> tuple[Tensor, Tensor, Tensor]:
    """Draw chips by their doubt (priority sampling). Return them, their doubt, and how much each stands for."""
    margins = top2_margin(posterior.standard_scores[chips])
    doubt = torch.special.ndtr(-margins / 2**0.5) + _LEAST_DOUBT  # the chance that the second class is the true one
    if len(chips) <= most:
        return chips, doubt, doubt
    draws = torch.rand(len(chips), generator=generator(len(chips)), device="cpu")
    priorities, places = (doubt / send(draws, chips.device)).topk(most + 1)
    return chips[places[:-1]], doubt[places[:-1]], doubt[places[:-1]].maximum(priorities[-1])


def _covariance_given(posterior: Posterior, chips: Tensor, given: Tensor) -> Tensor:
    """Return the covariance that is left between ``chips`` once the labels of the ``given`` ones are known."""
    among_given = posterior.covariance(given, given)
    among_given.diagonal().add_(posterior.noise)
    factor = torch.linalg.cholesky(among_given)
    explained = torch.linalg.solve_triangular(factor, posterior.covariance(given, chips), upper=False)
    return posterior.covariance(chips, chips).addmm_(explained.T, explained, alpha=-1)
