"""Seeded property tests: what steps must keep, and parsers that answer or refuse but never crash."""

import contextlib
import json

import numpy as np
import pytest
import torch
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from torch.testing import assert_close

from sartorch import InputError, Pipeline
from sartorch.classify import LDA, SVM, Calibrated, KernelRidge, NearestNeighbors
from sartorch.detect import CellAveragingCFAR, FixedCFAR, OrderedStatisticCFAR, TwoParameterCFAR
from sartorch.features import PCA, RBF, KernelPCA, Volterra
from sartorch.io import read_image
from sartorch.io.labels.boxes_csv import read_boxes_csv
from sartorch.io.labels.coco import read_coco
from sartorch.io.labels.voc import read_voc
from sartorch.io.labels.yolo import read_yolo
from sartorch.io.tables import format_table, read_table
from sartorch.io.text import tidy
from sartorch.preprocess import CenterCrop, GaussianSmooth, LeeFilter, MedianFilter, Otsu, UnitNorm
from tests.data.test_scenes import COCO, TURNED, UPRIGHT, voc
from tests.helpers import phoenix_bytes, rand

images = st.builds(
    lambda h, w, seed: rand(2, h, w, seed=seed) ** 4, st.integers(1, 20), st.integers(1, 20), st.integers(0, 99)
)
on_disk = settings(suppress_health_check=[HealthCheck.function_scoped_fixture], max_examples=150)


@given(images, st.sampled_from([2.0**-20, 2.0**20]))
def test_thresholds_ignore_the_gain(x, gain):
    windowed = [kind(0.1, 1, 5) for kind in (CellAveragingCFAR, TwoParameterCFAR, OrderedStatisticCFAR)]
    for step in (Otsu(), UnitNorm(), FixedCFAR(0.1), *windowed):
        assert_close(step(gain * x), step(x))


@given(images)
def test_filters_stay_in_range_and_commute_with_transposing(x):
    for step in (MedianFilter(), GaussianSmooth(), LeeFilter()):
        assert x.min() - 1e-12 <= step(x).min() <= step(x).max() <= x.max() + 1e-12
        assert_close(step(x.mT).mT, step(x))


@given(images, st.integers(1, 50))
def test_a_crop_invents_no_value(x, size):
    out = CenterCrop(size)(x)
    assert out.shape == (2, size, size)
    assert torch.isin(out, x).all()


@given(st.integers(3, 30), st.integers(1, 12), st.integers(0, 99))
def test_components_are_uncorrelated_and_descending(count, features, seed):
    for step in (PCA(), KernelPCA(RBF(), energy=0.9)):
        covariance = torch.atleast_2d(step.fit_transform(rand(count, features, seed=seed)).T.cov(correction=0))
        assert_close(covariance, step.spectrum[: len(covariance)].diag())


@given(st.lists(st.tuples(st.integers(0, 3), st.integers(0, 2)), min_size=1, max_size=8))
def test_degenerate_training_sets_give_finite_scores_or_a_clear_error(members):
    stock = torch.cat([torch.zeros(1, 4, 4), torch.ones(1, 4, 4), rand(2, 4, 4).float()])
    x = stock[[chip for chip, _ in members]]
    y = [label for _, label in members]
    for steps in (
        [LDA()],
        [KernelPCA(Volterra(), 9), LDA()],
        [PCA(9), NearestNeighbors()],
        [SVM()],
        [Calibrated(KernelRidge())],
    ):
        with contextlib.suppress(InputError):
            assert Pipeline(UnitNorm(), *steps).fit(x, y)(stock).isfinite().all()


@on_disk
@given(
    st.lists(
        st.text(st.characters(codec="utf-8", exclude_categories=["Cc", "Cf"]), min_size=1)
        .map(tidy)
        .filter(lambda t: t and t[0] != "'"),
        max_size=4,
    )
)
def test_names_survive_a_table_and_never_start_a_formula(tmp_path, names):
    data = format_table(["n", "name"], enumerate(names))
    (tmp_path / "t.csv").write_bytes(data)
    assert [row.text("name") for row in read_table(tmp_path / "t.csv", ["n", "name"])] == names
    assert not any(
        line.partition(",")[2].lstrip('"').startswith(tuple("=+-@")) and '""' not in line
        for line in data.decode().split("\n")
    )


PARSERS = {
    "phoenix": (read_image, phoenix_bytes(np.ones((2, 2)), TargetAz=3)),
    "voc": (read_voc, voc(UPRIGHT, TURNED).encode()),
    "coco": (read_coco, json.dumps(COCO).encode()),
    "yolo": (lambda path: read_yolo(path, (9, 9), []), b"0 0.5 0.5 0.1 0.1\n1 .1 .1 .2 .2 .3 .1\n"),
    "csv": (read_boxes_csv, b'image,xmin,ymin,xmax,ymax\n"a.png",1,2,3.5,4\n'),
}


@pytest.mark.parametrize("name", PARSERS)
@on_disk
@given(
    st.floats(0, 1),
    st.integers(0, 9),
    st.one_of(st.binary(max_size=3), st.sampled_from([b"nan", b"1e999", b"-", b'"', b"9" * 30])),
)
def test_a_damaged_file_is_read_or_refused_by_name(tmp_path, name, place, length, junk):
    parse, data = PARSERS[name]
    at = int(place * len(data))
    (tmp_path / "damaged").write_bytes(data[:at] + junk + data[at + length :])
    try:
        parse(tmp_path / "damaged")
    except InputError as error:
        assert "damaged" in str(error)
