"""Figures of what a model's steps learnt."""

from torch import Tensor

from sartorch.experiment.report.page import Page
from sartorch.experiment.trial import Trial
from sartorch.features import PCA, KernelPCA


def draw_steps(page: Page, trial: Trial) -> None:
    """Add a section for each step that has something to show."""
    for step in trial.model.modules():
        if isinstance(step, KernelPCA):
            draw_spectrum(page, step.title, {"": (step.spectrum, step.projection.shape[1])})
        elif isinstance(step, PCA):
            draw_spectrum(page, step.title, {"": (step.spectrum, step.components.shape[1])})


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
