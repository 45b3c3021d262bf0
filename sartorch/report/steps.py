"""What a model has learnt, for its report: its steps, its ensemble and its map."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from sartorch.classify import SVM, KernelRidge, Member, SOMClassifier, StackingEnsemble
from sartorch.features import BEST, PCA, KernelPCA
from sartorch.features.image_pca import ImagePCA
from sartorch.report.plots import new_axes, png_of


class Section(NamedTuple):
    """A heading, a line that says how to read what follows, and perhaps a plot as a PNG."""

    title: str
    text: str
    plot: bytes | None = None


def step_sections(model: nn.Module) -> Iterator[Section]:
    """Yield a section for each step that has something to show."""
    for step in model.modules():
        history = getattr(step, "history", None)
        if isinstance(step, KernelPCA):
            yield _spectra(step.title, {"": (step.spectrum, step.projection)})
        elif isinstance(step, PCA):
            yield _spectra(step.title, {"": (step.spectrum, step.components)})
        elif isinstance(step, ImagePCA):
            left, right = (step.left_spectrum, step.left), (step.right_spectrum, step.right)
            yield _spectra(step.title, {"column vectors": left, "row vectors": right})
        elif isinstance(step, BEST):
            yield _best(step)
        elif isinstance(step, SVM):
            penalty, gamma = step.chosen.tolist()
            yield Section("SVM", f"C = {penalty:.3g}, gamma = {gamma:.3g}, {len(step.vectors)} support vectors.")
        elif isinstance(history, Tensor):
            yield _training(history.cpu())


def _spectra(title: str, spectra: dict[str, tuple[Tensor, Tensor]]) -> Section:
    """Plot each named set of eigenvalues. It comes with the eigenvectors that are kept, as columns."""
    axes = new_axes(xlabel="component", ylabel="eigenvalue", yscale="log")
    for name, (eigenvalues, vectors) in spectra.items():
        if values := eigenvalues.tolist():
            _, kept = vectors.shape
            [line] = axes.plot(range(1, kept + 1), values[:kept], ".-", markersize=3, label=f"{kept} {name} kept")
            axes.plot(range(1, len(values) + 1), values, ":", color=line.get_color())
    axes.legend(loc="upper right")
    return Section(f"Eigenvalue spectrum of {title}", "The solid part is kept.", png_of(axes.figure))


def _best(step: BEST) -> Section:
    spectrum = step.spectrum.cpu()
    kept = torch.isin(spectrum, step.eigenvalues.cpu()).nonzero().flatten()
    axes = new_axes(xlabel="component", ylabel="eigenvalue")
    axes.plot(range(len(spectrum)), spectrum)
    axes.plot(kept, spectrum[kept], "o", markersize=4)
    axes.set_yscale("symlog", linthresh=float(step.eigenvalues.abs().min()))
    text = "Eigenvalues of the difference of the correlation matrices. Dots are kept."
    return Section("Spectrum of BEST", text, png_of(axes.figure))


def _training(history: Tensor) -> Section:
    axes = new_axes(xlabel="epoch", ylabel="loss", yscale="log")
    for name, losses in zip(("training", "validation"), history.unbind(1), strict=False):
        if losses.isfinite().any():
            axes.plot(range(1, len(history) + 1), losses, label=name)
    axes.legend()
    return Section("Training", "", png_of(axes.figure))


def ensemble_of(model: nn.Module) -> StackingEnsemble | None:
    """Return the model's stacking ensemble, if it has one."""
    return next((step for step in model.modules() if isinstance(step, StackingEnsemble)), None)


def propagated_count(model: nn.Module) -> int:
    """Return how many unlabelled chips the model has learnt, under propagated labels."""
    ensemble = ensemble_of(model)
    return 0 if ensemble is None else int(ensemble.propagated.sum())


def background_notes(model: nn.Module) -> list[str]:
    """Return a warning if the model relies on members that see the background."""
    ensemble = ensemble_of(model)
    members = [] if ensemble is None else zip(ensemble, ensemble.shares, strict=True)
    if not (names := ", ".join(member.name for member, share in members if member.whole_chip and share)):
        return []
    return [
        f"The model relies on the whole chip, background included, through its members {names}. Test it on chips from "
        "other scenes before you trust it there."
    ]


def ensemble_facts(ensemble: StackingEnsemble) -> dict[str, Any]:
    """Return an ensemble's accuracies and members, for ``chips.html``. An accuracy that was not measured is None."""
    members = zip(ensemble, ensemble.shares.tolist(), ensemble.accuracies.tolist(), strict=True)
    return {
        "accuracy": float(ensemble.accuracy),
        "target_accuracy": None if ensemble.target_accuracy.isnan() else float(ensemble.target_accuracy),
        "propagated": propagated_count(ensemble),
        "uses_background": bool(background_notes(ensemble)),
        "members": [_member_facts(*each) for each in members],
    }


def _member_facts(member: Member, share: float, accuracy: float) -> dict[str, Any]:
    ridges = (step.chosen.tolist() for step in member.modules() if isinstance(step, KernelRidge) and step.is_fitted())
    has_chip = member.image.numel() > 0  # a model file keeps no training chip
    return {
        "name": member.name,
        "whole_chip": member.whole_chip,
        "share": share,
        "accuracy": None if math.isnan(accuracy) else accuracy,
        "ridge_and_gamma": next(ridges, [None, None]),
        "pictures": [_feature_picture(member.image), _feature_picture(member.features)] if has_chip else [],
    }


def _feature_picture(values: Tensor) -> Any:
    """Draw an image as it is, a stack of maps as a square mosaic, and a vector as a square of its values."""
    from PIL import Image

    values = values.float().cpu()
    low, high = values.flatten().quantile(torch.tensor([0, 0.995]))  # clipping the brightest shows the others
    grey = ((values - low) / (high - low)).nan_to_num(0).clamp(0, 1)
    maps = grey.reshape(-1, *(grey.shape[-2:] if grey.dim() > 1 else (1, 1)))
    across = math.ceil(math.sqrt(len(maps)))
    grid = pad(maps, [0, 0, 0, 0, 0, across**2 - len(maps)]).unflatten(0, (across, across))
    mosaic = grid.transpose(1, 2).flatten(2).flatten(0, 1)
    picture = Image.fromarray((255 * mosaic).byte().numpy())
    zoom = max(1, 150 // picture.width)  # pixels
    return picture.resize((zoom * picture.width, zoom * picture.height), Image.Resampling.NEAREST)


def draw_map(axes: Any, step: SOMClassifier, classes: list[str], sample: Tensor, label: int) -> float:
    """Draw a map's U-matrix, its training winners, and the path from a sample to a class. Return the path's cost."""
    distances = axes.imshow(step.som.umatrix.cpu().numpy(), cmap="Greys")
    axes.figure.colorbar(distances, label="distance to the neighbours", shrink=0.7)
    winners, labels = step.som.winners.cpu(), step.labels.cpu()
    _, width = step.som.grid
    area = 50 if len(winners) < 200 else 8  # a crowd is drawn small
    for number, name in enumerate(classes):
        own = winners[labels == number]
        axes.scatter(own % width, own // width, s=area, label=name)

    nodes, cost = step.path(sample, label)
    path = torch.tensor(nodes, dtype=torch.float32).flip(1)
    seams = (path.diff(dim=0).abs().sum(1) > 1).nonzero().flatten() + 1  # where it wraps around the torus
    for piece in path.tensor_split(seams):
        axes.plot(*piece.T, color="crimson", linewidth=2)
    axes.plot(*path[0], "X", color="crimson", markersize=10)
    return cost
