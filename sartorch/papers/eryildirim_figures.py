"""Eryildirim and Cetin's figures 2 to 7, which show the cepstrum at work, and their claims of invariance."""

from typing import Any

import pandas as pd
import torch
from torch import Tensor

from sartorch.core import Pipeline
from sartorch.data import ChipSet
from sartorch.features import GridCepstrum
from sartorch.features.cepstrum import cell_weights, floored_log, squared_magnitude
from sartorch.papers.paired import difference
from sartorch.papers.report import Reproduction
from sartorch.report.pictures import chip_picture
from sartorch.report.plots import add_legend, curves, new_panels, picture_grid

_AZIMUTHS = (304, 14, 134)  # of the paper's figure 7
_LEAST_TURN = 60  # degrees modulo 180, from which two chips count as differently oriented
_EXAMPLES = 5
_GAIN = 10.0
_ROUNDING = 1e-3  # generous for float32, and a thousandth of what that gain adds to c(0, 0)
_FREQUENCIES = {"xlabel": "horizontal frequency (cycles a chip)", "ylabel": "vertical frequency (cycles a chip)"}


def spectra(report: Reproduction, extractors: dict[str, Pipeline], targets: ChipSet) -> None:
    """Add figures 2 to 5. Each of the ``extractors`` is a preset's steps up to and with its cepstrum."""
    chip = min(targets, key=lambda chip: chip.label)
    [image] = targets.of([chip]).images
    filtered = {preset: steps[:-1].scores([image]) for preset, steps in extractors.items()}
    _figure_2(report, extractors["published"][-1], filtered["published"])

    [axes] = new_panels((4.4, 4)).axes
    axes.set(title=chip.label, xlabel="column (pixels)", ylabel="row (pixels)")
    axes.imshow(chip_picture(image), cmap="gray")
    table = pd.DataFrame([[chip.name, chip.label, chip.azimuth]], columns=["Chip", "Class", "Azimuth"])
    text = "The paper shows a BMP2. Figures 4 and 5 are of this chip."
    report.figure("figure_3", "Figure 3: a target", text, table, axes.figure)

    whole = {preset: floored_log(squared_magnitude(torch.fft.fft2(x)))[0] / 2 for preset, x in filtered.items()}
    text = "It is taken after the median filter and, in the improved preset, after the taper."
    report.figure("figure_4", "Figure 4: the log-spectrum", text, *_log_spectra(whole, **_FREQUENCIES))
    reduced = {preset: reduced_log_spectrum(extractors[preset][-1], x)[0] for preset, x in filtered.items()}
    text = "The published preset averages each cell's complex values, and the improved one their magnitudes."
    drawn = _log_spectra(reduced, xlabel="cell, from frequency 0", ylabel="cell, from frequency 0")
    report.figure("figure_5", "Figure 5: the log-spectrum on the non-uniform grid", text, *drawn)


def reduced_log_spectrum(step: Any, x: Tensor) -> Tensor:
    """Return the logarithm of a ``GridCepstrum``'s cells, ``[N, cells, cells]``, by transforming its cepstrum back."""
    whole = GridCepstrum.from_settings(step.settings() | {"window": step.cells, "origin": True})
    cepstrum = whole(x)[:, torch.tensor(whole.scan).argsort()]
    return torch.fft.fft2(cepstrum.unflatten(1, (step.cells, step.cells))).real


def _figure_2(report: Reproduction, cepstrum: Any, x: Tensor) -> None:
    side = x.shape[-1]
    weights = torch.fft.fftshift(cell_weights(side, cepstrum.cells, cepstrum.growth, cepstrum.decay, x), 1).cpu()
    frequency = torch.arange(side) - side // 2
    weight, cell = weights.max(0)
    [axes] = new_panels((5.6, 4.4), subplot_kw={"aspect": 1, **_FREQUENCIES}).axes
    shown = axes.pcolormesh(frequency.numpy(), frequency.numpy(), torch.outer(weight, weight).numpy(), norm="log")
    axes.figure.colorbar(shown, label="weight in its cell")
    for edge in (frequency[1:][cell.diff() != 0] - 0.5).tolist():
        axes.axhline(edge, color="white", linewidth=0.5)
        axes.axvline(edge, color="white", linewidth=0.5)
    table = pd.DataFrame({"Frequency": frequency.tolist(), "Cell": cell.tolist(), "Weight": weight.tolist()})
    text = (
        "The paper gives its grid and its weights only in a figure, so these are ours, in both presets. The cells at "
        "opposite edges are one, since the highest frequencies of both signs meet."
    )
    report.figure("figure_2", "Figure 2: the non-uniform grid", text, table, axes.figure)


def _log_spectra(of_presets: dict[str, Tensor], **labels: str) -> tuple[pd.DataFrame, Any]:
    """Return a table and a figure of each preset's matrix, which is in the FFT's order, with 0 in the middle."""
    side = len(of_presets["published"])
    offsets = torch.arange(side) - side // 2
    table = pd.DataFrame(torch.cartesian_prod(offsets, offsets).tolist(), columns=["Row", "Column"])
    figure = new_panels((9.6, 4), columns=2)
    for axes, (preset, matrix) in zip(figure.axes, of_presets.items(), strict=True):
        centred = torch.fft.fftshift(matrix).cpu()
        table[preset] = centred.flatten().tolist()
        figure.colorbar(axes.pcolormesh(offsets.numpy(), offsets.numpy(), centred.numpy()), label="ln magnitude")
        axes.set(title=preset, aspect=1, **labels)
        axes.locator_params(integer=True)
    return table, figure


def examples(report: Reproduction, targets: ChipSet, clutter: ChipSet) -> None:
    """Add figure 6, which shows a few test chips of each kind."""
    kinds = {"targets": targets, "clutter": clutter}
    drawn = {kind: own.of(own.chips[:: max(1, len(own) // _EXAMPLES)][:_EXAMPLES]) for kind, own in kinds.items()}
    rows = {kind: list(zip(own.labels, map(chip_picture, own.images), strict=True)) for kind, own in drawn.items()}
    table = pd.DataFrame([[chip.name, chip.label] for own in drawn.values() for chip in own], columns=["Chip", "Class"])
    text = "These are evenly spaced through the test set. Each has a grey scale of its own."
    report.figure("figure_6", "Figure 6: targets and clutter", text, table, picture_grid(rows, (9, 4.2)))


def gain(report: Reproduction, extractor: Pipeline, targets: ChipSet) -> None:
    """Add the claim that the features do not depend on a chip's gain."""
    filtered = extractor[:-1].scores(targets.images)
    cepstrum = GridCepstrum.from_settings(extractor[-1].settings() | {"origin": True})
    change = (cepstrum(_GAIN * filtered) - cepstrum(filtered)).abs()
    most = float(change[:, 1:].max())
    report.claim(
        "A chip's gain changes c(0, 0) and no other feature.",
        most < _ROUNDING,
        f"On the test targets, a gain of {_GAIN:g} adds {change[:, 0].mean():.3f} to c(0, 0), and changes no other by "
        f"more than {most:.1g}.",
    )


def orientation(report: Reproduction, extractors: dict[str, Pipeline], targets: ChipSet, clutter: ChipSet) -> None:
    """Add figure 7, and the claim that a vehicle's sorted features stay alike as it turns."""
    claim = "A vehicle's sorted features stay alike as it turns."
    targets = targets.where(lambda chip: chip.azimuth is not None)
    vehicles = sorted({(chip.label, chip.serial) for chip in targets})
    vehicle = torch.tensor([vehicles.index((chip.label, chip.serial)) for chip in targets])
    turn = ((targets.azimuth[:, None] - targets.azimuth + 90) % 180 - 90).abs() * (vehicle[:, None] == vehicle)
    has_turned = (turn >= _LEAST_TURN).any(1)
    if not has_turned.any():
        lack = f"no vehicle of the test set has chips whose azimuths are known and {_LEAST_TURN}° apart"
        report.notes.append(f"Figure 7 is left out, since {lack}.")
        report.claim(claim, None, f"It cannot be measured, since {lack}.")
        return

    partners = clutter.of(clutter.chips[index * len(clutter) // len(targets)] for index in range(len(targets)))
    features = {preset: (_sorted(steps, targets), _sorted(steps, partners)) for preset, steps in extractors.items()}
    is_other = vehicle != vehicle[has_turned].min()
    gaps = [((targets.azimuth - azimuth + 180) % 360 - 180).abs() for azimuth in _AZIMUTHS]
    _figure_7(report, targets, [int(gap.masked_fill(is_other, torch.inf).argmin()) for gap in gaps], features)

    of_targets, of_clutter = features["published"]
    to_turned = (of_targets - of_targets[turn.argmax(1)]).norm(dim=1)[has_turned]
    to_clutter = (of_targets - of_clutter).norm(dim=1)[has_turned]
    nearer = difference(to_turned < to_clutter, to_turned > to_clutter)
    evidence = (
        f"The share of test targets that are nearer to their own vehicle, turned by about 90°, than to a clutter chip, "
        f"against the rest: {nearer}. The median distances are {to_turned.median():.2f} and {to_clutter.median():.2f}."
    )
    report.claim(claim, nearer.greater, evidence)


def _sorted(extractor: Pipeline, chips: ChipSet) -> Tensor:
    """Return each chip's features in ascending order, without c(0, 0)."""
    return extractor.scores(chips.images).cpu()[:, 1 if extractor[-1].origin else 0 :].sort(1).values


def _figure_7(report: Reproduction, targets: ChipSet, drawn: list[int], features: dict[str, Any]) -> None:
    names = [f"{targets.chips[index].label} at {targets.chips[index].azimuth:.0f}°" for index in drawn]
    rows = [
        [preset, name, rank, value]
        for preset, (own, clutter) in features.items()
        for name, curve in zip([*names, "clutter, median"], [*own[drawn], clutter.median(0).values], strict=True)
        for rank, value in enumerate(curve.tolist(), 1)
    ]
    table = pd.DataFrame(rows, columns=["Preset", "Chip", "Rank", "Value"])
    figure = curves(
        table.drop_duplicates(), "Rank", "Value", "Chip", "Preset", sharey=False, ylabel="cepstral coefficient"
    )
    text = (
        "These are one vehicle's test chips nearest to the paper's 304°, 14° and 134°; its values are only in its "
        "figure. c(0, 0), which holds the gain, is left out. Sorting makes any two chips look alike, so clutter is "
        "drawn too."
    )
    report.figure("figure_7", "Figure 7: the features at three orientations", text, table, add_legend(figure))
