"""Figures of what a model's steps learnt."""

import torch
from torch import Tensor, nn

from sartorch.classify import SVM
from sartorch.features import BEST, PCA, KernelPCA
from sartorch.features.image_pca import ImagePCA
from sartorch.report.page import Page


def draw_steps(page: Page, model: nn.Module) -> None:
    """Add a section for each step that has something to show, and the model's structure."""
    for step in model.modules():
        if isinstance(step, KernelPCA):
            draw_spectrum(page, step.title, {"": (step.spectrum, step.projection.shape[1])})
        elif isinstance(step, PCA):
            draw_spectrum(page, step.title, {"": (step.spectrum, step.components.shape[1])})
        elif isinstance(step, ImagePCA):
            sides = {
                "column vectors": (step.left_spectrum, step.left),
                "row vectors": (step.right_spectrum, step.right),
            }
            draw_spectrum(page, step.title, {k: (s, v.shape[1]) for k, (s, v) in sides.items() if s.numel()})
        elif isinstance(step, BEST):
            _best(page, step)
        elif isinstance(step, SVM):
            penalty, gamma = step.chosen.tolist()
            page.section("SVM", f"C = {penalty:.3g}, gamma = {gamma:.3g}, {len(step.vectors)} support vectors.")
        elif isinstance(history := getattr(step, "history", None), Tensor):
            _training(page, history.cpu())
    page.section("Model")
    page.code(repr(model))


def _best(page: Page, step: BEST) -> None:
    page.section("Spectrum of BEST", "Eigenvalues of the difference of the correlation matrices. Dots are kept.")
    spectrum = step.spectrum.cpu()
    kept = torch.isin(spectrum, step.eigenvalues.cpu()).nonzero()[:, 0]
    with page.plot("BEST's spectrum") as axes:
        axes.plot(range(len(spectrum)), spectrum)
        axes.plot(kept, spectrum[kept], "o", ms=4)
        axes.set_yscale("symlog", linthresh=float(step.eigenvalues.abs().min()))
        axes.set(xlabel="component", ylabel="eigenvalue")


def _training(page: Page, history: Tensor) -> None:
    page.section("Training")
    with page.plot("loss in each epoch") as axes:
        for column, name in enumerate(["training", "validation"]):
            if history[:, column].isfinite().any():
                axes.semilogy(range(1, len(history) + 1), history[:, column], label=name)
        axes.set(xlabel="epoch", ylabel="loss")
        axes.legend(frameon=False)


def draw_spectrum(page: Page, title: str, spectra: dict[str, tuple[Tensor, int]]) -> None:
    """Eigenvalues in descending order, each series with how many of them are kept."""
    page.section(f"Eigenvalue spectrum of {title}", "The solid part is kept.")
    with page.plot("eigenvalue spectrum") as axes:
        for name, (spectrum, kept) in spectra.items():
            values = spectrum.tolist()
            [line] = axes.semilogy(range(1, kept + 1), values[:kept], marker=".", ms=3, label=f"{kept} {name} kept")
            axes.semilogy(range(1, len(values) + 1), values, ":", color=line.get_color())
        axes.set(xlabel="component", ylabel="eigenvalue")
        axes.legend(frameon=False)
