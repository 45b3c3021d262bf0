"""Figures of what a model's steps learnt."""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from sartorch.classify import SVM
from sartorch.features import BEST, PCA, KernelPCA
from sartorch.features.image_pca import ImagePCA
from sartorch.report.page import Page


class _Spectrum(NamedTuple):
    eigenvalues: Tensor  #: in descending order
    vectors: Tensor  #: a column for each that is kept
    name: str = ""


def draw_steps(page: Page, model: nn.Module) -> None:
    """Add a section for each step that has something to show, and the model's structure."""
    for step in model.modules():
        _draw_step(page, step)
    page.section("Model")
    page.code(repr(model))


def _draw_step(page: Page, step: nn.Module) -> None:
    history = getattr(step, "history", None)
    if isinstance(step, KernelPCA):
        _spectra(page, step.title, [_Spectrum(step.spectrum, step.projection)])
    elif isinstance(step, PCA):
        _spectra(page, step.title, [_Spectrum(step.spectrum, step.components)])
    elif isinstance(step, ImagePCA):
        left = _Spectrum(step.left_spectrum, step.left, "column vectors")
        right = _Spectrum(step.right_spectrum, step.right, "row vectors")
        _spectra(page, step.title, [side for side in (left, right) if side.eigenvalues.numel()])
    elif isinstance(step, BEST):
        _best(page, step)
    elif isinstance(step, SVM):
        penalty, gamma = step.chosen.tolist()
        page.section("SVM", f"C = {penalty:.3g}, gamma = {gamma:.3g}, {len(step.vectors)} support vectors.")
    elif isinstance(history, Tensor):
        _training(page, history.cpu())


def _spectra(page: Page, title: str, spectra: list[_Spectrum]) -> None:
    page.section(f"Eigenvalue spectrum of {title}", "The solid part is kept.")
    with page.plot("eigenvalue spectrum") as axes:
        for spectrum in spectra:
            values = spectrum.eigenvalues.tolist()
            _, kept = spectrum.vectors.shape
            label = f"{kept} {spectrum.name} kept"
            [line] = axes.semilogy(range(1, kept + 1), values[:kept], marker=".", markersize=3, label=label)
            axes.semilogy(range(1, len(values) + 1), values, ":", color=line.get_color())
        axes.set(xlabel="component", ylabel="eigenvalue")
        axes.legend(frameon=False)


def _best(page: Page, step: BEST) -> None:
    page.section("Spectrum of BEST", "Eigenvalues of the difference of the correlation matrices. Dots are kept.")
    spectrum = step.spectrum.cpu()
    kept = torch.isin(spectrum, step.eigenvalues.cpu()).nonzero().flatten()
    smallest_kept = float(step.eigenvalues.abs().min())
    with page.plot("BEST's spectrum") as axes:
        axes.plot(range(len(spectrum)), spectrum)
        axes.plot(kept, spectrum[kept], "o", markersize=4)
        axes.set_yscale("symlog", linthresh=smallest_kept)
        axes.set(xlabel="component", ylabel="eigenvalue")


def _training(page: Page, history: Tensor) -> None:
    page.section("Training")
    epochs = range(1, len(history) + 1)
    training_loss, validation_loss, *_ = history.unbind(1)
    with page.plot("loss in each epoch") as axes:
        for name, losses in {"training": training_loss, "validation": validation_loss}.items():
            if losses.isfinite().any():
                axes.semilogy(epochs, losses, label=name)
        axes.set(xlabel="epoch", ylabel="loss")
        axes.legend(frameon=False)
