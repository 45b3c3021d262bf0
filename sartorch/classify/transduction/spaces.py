"""The feature spaces in which chips are compared before they have labels, each with its graph of neighbours.

They come from a recogniser's members. Those that end in ``HOG`` together give the chips' shape, and each other member,
such as ``texture``, gives a space of its own. The numbers here were chosen on training chips of four sensors.
"""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import normalize

from sartorch.classify.ensemble.copies import find_range_axis
from sartorch.classify.ensemble.member import Member, transforms_of
from sartorch.classify.transduction.propagation import LabelPropagation
from sartorch.core import numerics
from sartorch.core.component import pack, unpack
from sartorch.core.linalg import eigen
from sartorch.core.pipeline import Pipeline
from sartorch.core.step import Step
from sartorch.features import HOG
from sartorch.preprocess import FrameTarget

BLOCK = 3000  #: chips that are worked on at once; the first so many are those that the steps are fitted on
_COMPONENTS = 128  # principal components of a member's features


class _Recipe(NamedTuple):
    whitening: float  #: for the graph, each principal component is divided by this power of its spread
    neighbours: int
    mutual: float
    modes: int
    reach: float  #: the eigenvalue above which the graph's modes fade


# A target's aspects form a chain, which few and mutual neighbours follow. Textures form clusters.
_CHAINS = _Recipe(whitening=0.5, neighbours=8, mutual=0.9, modes=200, reach=0.03)
_CLUSTERS = _Recipe(whitening=0.25, neighbours=15, mutual=0.0, modes=100, reach=0.1)


class FeatureSpace(NamedTuple):
    """One way to compare ``N`` chips."""

    features: Tensor  #: ``[N, D]``, with a mean squared distance of about 1
    graph: LabelPropagation
    #: ``[N, modes]`` unit rows, whose products are a Matérn kernel on the graph: near 1 along a chain or in a cluster
    spectral: Tensor


def comparing_members(members: Iterable[Member]) -> list[Member]:
    """Return the members that make features with neither labels nor azimuths."""
    paths = {member: transforms_of(member) for member in members}
    return [each for each, steps in paths.items() if steps and not any(s.supervised or s.uses_azimuth for s in steps)]


@torch.no_grad()
def feature_spaces(members: Sequence[Member], blocks: Iterable[Tensor]) -> list[FeatureSpace]:
    """Compute the spaces of two chips or more. The members stay as they are.

    Args:
        members: From ``comparing_members``.
        blocks: The chips at one size, some at a time. The first block must be a fair sample of them.
    """
    describers = [_Describer(member) for member in members]
    described = [[describe(block) for describe in describers] for block in blocks]
    even, odd = [], []
    others = []
    for describer, parts in zip(describers, zip(*described, strict=True), strict=True):
        features = torch.cat(parts)
        if describer.mirrors:
            even.append(features[:, : features.shape[1] - describer.signed])
            odd.append(features[:, features.shape[1] - describer.signed :])
        else:
            others.append(space_of(features, _CLUSTERS))
    if not even:
        return others
    shape = torch.cat([*even, *odd], 1) / len(even) ** 0.5
    return [space_of(shape, _CHAINS, signed=sum(part.shape[1] for part in odd)), *others]


def space_of(features: Tensor, recipe: _Recipe = _CLUSTERS, signed: int = 0) -> FeatureSpace:
    """Build the graph of chips from their principal components, and its kernel."""
    spreads = features.square().mean(0).sqrt()
    spreads = spreads.maximum(0.01 * spreads.max()).clamp_min(numerics.TINY)  # or mere rounding error would be raised
    whitened = features / spreads**recipe.whitening
    graph = LabelPropagation(recipe.neighbours, 1 - recipe.reach, recipe.mutual).fit(whitened, signed)
    values, vectors = graph.modes(recipe.modes)
    variances = (values + recipe.reach) ** -2
    tapered = variances - 0.9 * variances.min()  # a spectrum that is cut off sharply would ring
    return FeatureSpace(features, graph, normalize(vectors * tapered.sqrt(), dim=1))


class _Describer:
    """Turns blocks of chips into the principal components of one member's features. It is fitted on the first.

    A target that is mirrored across the line of sight looks like itself at the opposite aspect. So HOG features are
    split into the part that the mirror keeps and the part that it negates, and a label then serves both aspects.
    """

    def __init__(self, member: Member) -> None:
        steps: list[Step] = [step.clone() for step in transforms_of(member)]
        first = next((index for index, step in enumerate(steps) if isinstance(step, HOG)), 0)
        self.mirrors = first > 0
        self.is_upright = any(isinstance(step, FrameTarget) for step in steps)  # which turns range to run down
        self.imaging = Pipeline(*steps[:first]) if self.mirrors else None
        self.measuring = Pipeline(*steps[first:])
        self.projections: list[tuple[Tensor, Tensor]] = []
        self.across_range = -1
        self.signed = 0

    def __call__(self, chips: Tensor) -> Tensor:
        is_first = not self.projections
        run = Pipeline.fit_transform if is_first else Pipeline.__call__
        images = chips if self.imaging is None else run(self.imaging, chips)
        parts = [run(self.measuring, images).flatten(1)]
        if self.mirrors:
            if is_first and not self.is_upright and find_range_axis(chips) == -1:
                self.across_range = -2
            mirrored = self.measuring(images.flip(self.across_range)).flatten(1)
            parts = [parts[0] + mirrored, parts[0] - mirrored]
        if is_first:
            self._fit_projections(parts)
        return torch.cat([(part - mean) @ axes for part, (mean, axes) in zip(parts, self.projections, strict=True)], 1)

    def _fit_projections(self, parts: list[Tensor]) -> None:
        means = [parts[0].mean(0), *(part.new_zeros(()) for part in parts[1:])]  # with the mirror images, it is zero
        found = [
            _principal_axes(part - mean, _COMPONENTS // len(parts)) for part, mean in zip(parts, means, strict=True)
        ]
        distance = (2 * sum(variances.sum() for variances, _ in found) + numerics.TINY) ** 0.5
        self.projections = [(mean, axes / distance) for mean, (_, axes) in zip(means, found, strict=True)]
        self.signed = len(found[1][0]) if self.mirrors else 0


def _principal_axes(centred: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """Return the highest variances of these rows, and their directions as columns."""
    basis = eigen.randomised_range_finder(centred, min(count + 16, *centred.shape), seed=0)
    coordinates = centred @ basis
    variances, rotation = eigen.eigh(coordinates.T @ coordinates / len(centred))
    return variances[:count], basis @ rotation[:, :count]


def as_tensors(spaces: Sequence[FeatureSpace]) -> dict[str, Tensor]:
    """Return all that the spaces hold, by name."""
    tensors: dict[str, Tensor] = {}
    for number, (features, graph, spectral) in enumerate(spaces):
        settings = pack(graph.settings(), features.device)
        own = {"features": features, "spectral": spectral, "settings": settings, **graph.state_dict()}
        tensors |= {f"{number}.{name}": tensor for name, tensor in own.items()}
    return tensors


def from_tensors(tensors: dict[str, Tensor], device: torch.device) -> list[FeatureSpace]:
    """Return the spaces of which ``as_tensors`` gave these, on a device."""
    spaces = []
    for number in range(sum(name.endswith(".features") for name in tensors)):
        graph = LabelPropagation(**unpack(tensors[f"{number}.settings"], {}))
        graph.load_state_dict({name: tensors[f"{number}.{name}"] for name in graph.state_dict()})
        features, spectral = (tensors[f"{number}.{name}"].to(device) for name in ("features", "spectral"))
        spaces.append(FeatureSpace(features, graph.to(device), spectral))
    return spaces
