"""Seeded property tests: what steps must keep, and parsers that answer or refuse but never crash."""

import contextlib
import io
import json

import numpy as np
import pytest
import scipy.io
import torch
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from torch.testing import assert_close

from sartorch import InputError, Pipeline
from sartorch.classify import LDA, SVM, Calibrated, KernelRidge, NearestNeighbors
from sartorch.data import read_chips
from sartorch.detect import CellAveragingCFAR, FixedCFAR, OrderedStatisticCFAR, TwoParameterCFAR
from sartorch.features import PCA, RBF, KernelPCA, Volterra
from sartorch.io import read_image
from sartorch.io.labels.csv_labels import read_boxes_csv, read_points
from sartorch.io.labels.json_labels import read_coco, read_labelme
from sartorch.io.labels.names import ImageIndex
from sartorch.io.labels.txt_labels import angle_unit, read_dota, read_yolo
from sartorch.io.labels.xml_labels import describe_xml, from_voc, read_cvat
from sartorch.io.tables import format_table, read_table
from sartorch.io.text import tidy
from sartorch.preprocess import CenterCrop, GaussianSmooth, LeeFilter, MedianFilter, Otsu, UnitNorm
from tests.data.label_files import COCO, TURNED, UPRIGHT, voc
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
    assert read_table(tmp_path / "t.csv", ["n", "name"])["name"].tolist() == names
    assert not any(
        line.partition(",")[2].lstrip('"').startswith(tuple("=+-@")) and '""' not in line
        for line in data.decode().split("\n")
    )


PARSERS = {
    "phoenix": (read_image, phoenix_bytes(np.ones((2, 2)), TargetAz=3)),
    "voc": (lambda path: list(from_voc([path], ImageIndex([]), None)), voc(UPRIGHT, TURNED).encode()),
    "coco": (read_coco, json.dumps(COCO).encode()),
    "yolo": (lambda path: read_yolo(path, (9, 9), []), b"0 0.5 0.5 0.1 0.1\n1 .1 .1 .2 .2 .3 .1\n"),
    "dota": (read_dota, b"gsd:1\n1 1 9 1 9 5 1 5 ship 0\n"),
    "labelme": (
        read_labelme,
        b'{"shapes":[{"label":"a","shape_type":"circle","points":[[1,2],[3,4]]}],"imageHeight":9}',
    ),
    "cvat": (
        read_cvat,
        b'<annotations><image name="a"><box xtl="1" ytl="1" xbr="5" ybr="9" rotation="9"/></image></annotations>',
    ),
    "points": (read_points, b"scene_id,detect_scene_row,detect_scene_column,vessel_length_m\na,1,2,30.5\n"),
    "chip xml": (describe_xml, "<annotation><depression_angle>15°</depression_angle></annotation>".encode()),
    "rotated coco": (read_coco, json.dumps(COCO).replace("10]", "10, 0.5]").encode()),
    "turned yolo": (lambda path: read_yolo(path, (9, 9), [], angle_unit([path])), b"0.0 0.5 0.5 0.1 0.1 1.5\n"),
    "csv": (read_boxes_csv, b'image,xmin,ymin,xmax,ymax\n"a.png",1,2,3.5,4\n'),
}


@pytest.mark.slow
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


@pytest.mark.parametrize("ending", [".npz", ".mat"])
@on_disk
@given(st.floats(0, 1), st.sampled_from([b"\xff\xff\xff\x7f", b"\0\0\0\0", b"9999"]))
def test_a_damaged_stack_is_read_or_refused(tmp_path, ending, place, junk):
    arrays = {"images": np.ones((6, 64), np.uint8), "labels": np.arange(6, dtype=np.uint8) % 2}
    buffer = io.BytesIO()
    np.savez(buffer, **arrays) if ending == ".npz" else scipy.io.savemat(buffer, arrays, format="4")
    data = buffer.getvalue()
    at = int(place * len(data))
    (tmp_path / f"stack{ending}").write_bytes(data[:at] + junk + data[at + len(junk) :])
    with contextlib.suppress(InputError):
        assert 0 < len(read_chips(tmp_path)) <= 6
