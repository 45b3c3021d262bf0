import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.distance import cdist
from sklearn.cluster import DBSCAN as Theirs

from sartorch.detect import DBSCAN
from sartorch.detect.cfar import two_stage
from sartorch.detect.evaluation import hits
from sartorch.features import OverlapSelection
from tests.helpers import rand, rayleigh


@given(
    st.integers(0, 999),
    st.sampled_from([1, 1.5, 2, 2.9, 5, 10]),
    st.integers(1, 9),
    st.sampled_from([0.01, 0.04, 0.15, 0.5]),
)
def test_dbscan_matches_scikit_learn(seed, eps, min_samples, density):
    marked = rand(2, 40, 50, seed=seed) < density
    for image, labels in zip(marked, DBSCAN(eps, min_samples)(marked), strict=True):
        points, ours = image.nonzero().numpy(), labels[image].numpy()
        theirs = Theirs(eps, min_samples=min_samples).fit(points)
        core = theirs.core_sample_indices_
        np.testing.assert_array_equal(ours[core], theirs.labels_[core])
        np.testing.assert_array_equal(ours < 0, theirs.labels_ < 0)
        assert ((cdist(points, points[core]) <= eps) & (ours[:, None] == ours[core])).any(1)[ours >= 0].all()
        assert (labels[~image] == -1).all()


def test_the_features_against_their_definitions():
    image = rayleigh(90, 90).double()
    image[41:46, 30:51] += 20
    image[70:73, 70:73] += 9
    alarms = image > 8
    xy = alarms.nonzero().flip(1)
    measured = two_stage.measure_clusters(image, alarms, xy, (xy[:, 1] > 60).long(), 24)
    reference = measured.lengths[1]
    ours = dict(zip(two_stage.NAMES, two_stage.describe(measured, reference)[0].tolist(), strict=True))

    a = image.numpy()
    own, box, around = a[41:46, 30:51], a[31:55, 28:52], a[19:67:2, 16:64:2]
    clutter, power = around[around <= 8], np.sort(box.ravel() ** 2)
    contrast = (own - clutter.mean()) / clutter.std()
    angles = np.arange(18) * np.pi / 18
    lengths = 20 * abs(np.cos(angles)) + 4 * np.sin(angles) + 1
    lengths = np.roll(lengths, -lengths.round(6).argmax())
    error, spectrum = lengths - reference.numpy(), abs(np.fft.fft(lengths))
    expected = {
        "STD": np.std(10 * np.log10(power)),
        "WRFR": power[-28:].sum() / power.sum(),
        "fractal dimension": np.log2(50 / len({(r // 2, c // 2) for r, c in np.argwhere(box**2 >= power[-50])})),
        "count": (box > np.percentile(clutter, 98)).mean(),
        "mass": 105,
        "diameter": np.hypot(21, 5),
        "rotational inertia": (21**2 + 5**2) / (2 * 105),
        "max CFAR": contrast.max(),
        "mean CFAR": contrast.mean(),
        "percent bright CFAR": 100 * (contrast > 5).mean(),
        "ADP": own.mean(),
        "SDP": own.sum(),
        "STDDP": own.std(),
        "MINPL": 5,
        "MAXPL": lengths.max(),
        "APL": lengths.mean(),
        "AMMPL": (5 + lengths.max()) / 2,
        "CPL": (lengths.max() - 5) / (lengths.max() + 5),
        "ERPL": abs(error).sum(),
        "SERPL": (error**2).sum(),
        "EPLF": spectrum.sum(),
        "SEPLF": (spectrum**2).sum(),
    }
    assert ours == pytest.approx(expected, rel=1e-5)


def test_overlap_of_two_gaussians():
    y = torch.arange(40_000) % 2
    x = torch.from_numpy(np.random.default_rng(0).normal(size=(40_000, 3))) + y[:, None] * torch.tensor([0, 2, 0.5])
    selection = OverlapSelection().fit(x, y)
    assert selection.overlap.tolist() == pytest.approx([1, 0.317, 0.803], abs=0.025)  # 2 Φ(-d / 2)
    assert selection.kept.tolist() == [1]


def test_a_box_is_claimed_once():
    truth = torch.tensor([[0.0, 0, 10, 10], [8, 0, 20, 10]])
    found = torch.tensor([[2.0, 2, 4, 4], [4, 4, 6, 6], [8, 4, 10, 6], [30, 30, 32, 32]])
    assert hits(found, truth).tolist() == [True, False, True, False]
