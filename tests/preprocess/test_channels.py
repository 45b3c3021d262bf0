"""Chips with channels, and with phase."""

import math

import numpy as np
import pytest
import torch
from torch.testing import assert_close

from sartorch import InputError, Pipeline
from sartorch import preprocess as p
from sartorch.classify import NearestNeighbors
from sartorch.core.runtime.devices import generator
from sartorch.data import simulate_chips
from sartorch.detect import CellAveragingCFAR
from sartorch.io import read_image
from sartorch.simulate.radar import speckle

CHIPS = simulate_chips(1, size=64, bands="all")
DUAL = torch.stack(CHIPS.images)


@pytest.mark.parametrize(
    "step", [p.CenterOnTarget(32), p.Align(), p.TurnLevel(), p.WorkingSize(32), p.Upright()], ids=lambda s: s.title
)
def test_geometry_is_that_of_the_mean_channel_for_all(step):
    out = step.clone().fit_transform(DUAL, azimuth=CHIPS.azimuth)
    assert out.shape[:2] == DUAL.shape[:2]
    assert_close(out.mean(1), step.clone().fit_transform(DUAL.mean(1), azimuth=CHIPS.azimuth))


@pytest.mark.parametrize(
    ("step", "ratio"),
    [(p.UnitNorm(), 0.25), (p.LeeFilter(), 0.25), (p.FrameTarget(even_ground=False), 0.5), (p.Power(), 0.5)],
    ids=str,
)
def test_scaling_keeps_the_ratio_between_channels(step, ratio):
    first, second = step.fit_transform(torch.stack([DUAL[:, 0], DUAL[:, 0] / 4], 1)).unbind(1)
    assert_close(second, ratio * first)


def test_the_wrong_channels_are_refused_with_the_remedy():
    with pytest.raises(InputError, match=r"data\.band in place of data\.bands"):
        CellAveragingCFAR()(DUAL)
    with pytest.raises(InputError, match="fitted on chips of 2 channels"):
        p.CenterOnTarget(32).fit(DUAL)(DUAL[:, 0])
    with pytest.raises(InputError, match="differ in channels"):
        Pipeline(p.WorkingSize(), NearestNeighbors()).fit([DUAL[0], DUAL[1, 0]], ["a", "b"])


@pytest.mark.parametrize("centroid", [0.0, 0.4])
def test_a_tone_lands_in_the_looks_whose_hann_windows_cover_it(centroid):
    tone = torch.exp(2j * math.pi * (centroid + 0.15) * torch.arange(40.0)).expand(1, 6, 40)
    expected = torch.tensor([0, math.cos(0.75 * math.pi / 2) ** 2, math.cos(0.25 * math.pi / 2) ** 2])
    looks = p.SubApertures(3, centroid=centroid)(tone)
    assert_close(looks, expected[None, :, None, None].expand(1, 3, 6, 40), atol=1e-4, rtol=0)
    assert_close(p.SubApertures(3, "vertical", centroid=centroid)(tone.mT), looks.mT)
    assert_close(p.SubApertures(3)(tone).mean([0, 2, 3]), torch.tensor([0.0, 1, 0]), atol=1e-4, rtol=0)


def test_pauli_parts_the_canonical_scatterers_and_keeps_the_span():
    plate, dihedral, turned_dihedral = [1, 0, 1], [1, 0, -1], [0, 1, 0]
    scatterers = torch.tensor([plate, dihedral, turned_dihedral], dtype=torch.complex64)[:, :, None, None]
    assert_close(p.Pauli()(scatterers)[:, :, 0, 0], math.sqrt(2) * torch.eye(3))
    hh, hv, vv = speckle((3, 2, 5, 5), generator(0))
    channels = p.Pauli(["VV", "VH", "HH", "HV"])(torch.stack([vv, hv, hh, hv], 1))
    assert_close(channels.square().sum(1), hh.abs() ** 2 + 2 * hv.abs() ** 2 + vv.abs() ** 2)


def test_dual_polarisation_gives_the_eigenvalues_of_the_covariance():
    chip = speckle((1, 2, 3, 3), generator(0))
    vectors = chip[0].flatten(1).numpy()
    least, most = np.linalg.eigvalsh(vectors @ vectors.conj().T / 9)
    expected = [abs(vectors[1, 4]), abs(vectors[0, 4]), math.sqrt(most - least), math.sqrt(2 * least)]
    assert p.DualPolarization(["VH", "VV"])(chip)[0, :, 1, 1].tolist() == pytest.approx(expected, rel=1e-5)
    with pytest.raises(InputError, match="polarisations"):
        p.DualPolarization("all")


def test_the_phase_lasts_as_far_as_the_step_that_needs_it():
    chips = speckle((4, 20, 20), generator(0))
    assert_close(p.CenterCrop(8)(chips), chips[:, 6:14, 6:14].abs())
    assert_close(Pipeline(p.CenterCrop(8), p.SubApertures()).scores(chips), p.SubApertures()(chips[:, 6:14, 6:14]))
    with pytest.raises(InputError, match="needs complex chips"):
        Pipeline(p.Resize(8), p.SubApertures())(chips)


def test_a_raw_chips_outer_looks_share_the_vehicle_and_not_the_speckle(real_data):
    for file in sorted((real_data / "formats/phoenix").iterdir()):
        chip = read_image(file, phase=True)
        assert_close(chip.abs(), read_image(file))
        looks = p.SubApertures()(chip[None])[0, ::2]
        assert abs(torch.corrcoef(looks[:, -20:].flatten(1))[0, 1]) < 0.3  # they share the ground's texture
        assert torch.corrcoef(p.GaussianSmooth(2)(looks).flatten(1))[0, 1] > 0.6
