"""The image of an HDF5 or NetCDF product among its tables, and the time in a vendor's name."""

import numpy as np
import pytest

from sartorch import find_targets
from sartorch.io.times import time_in
from tests.scenes import SHIPS, centres, sea

h5py = pytest.importorskip("h5py")

RAMP = np.add.outer(np.linspace(7, 8, 600), np.linspace(0, 2, 300))
SINGLE_LOOK = (100 * np.sqrt(sea()) * np.exp(1j * np.random.default_rng(0).uniform(0, 7, sea().shape))).astype("c8")


def with_scales(file, name):
    for axis, length in enumerate(file[name].shape):
        scale = file.create_dataset(f"{name}_axis{axis}", data=np.arange(length, dtype=float))
        scale.make_scale()
        file[name].dims[axis].attach_scale(scale)


@pytest.mark.parametrize("scaled", ["table", "swaths/HH"])
def test_complex_records_among_dimension_scales(scaled, tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["swaths/HH"] = np.rec.fromarrays([SINGLE_LOOK.real, SINGLE_LOOK.imag], [("r", "f2"), ("i", "f2")])
        file["table"] = RAMP[:20, :20]
        with_scales(file, scaled)
    assert centres(find_targets(tmp_path / "a.h5", "cfar")) == SHIPS


@pytest.mark.parametrize(
    ("name", "table"),
    [
        ("doppler", RAMP),
        ("doppler", RAMP[:240, :280]),
        ("antenna/HH", RAMP.astype("c8")),
        ("metadata/noise", sea([], shape=(400, 400))),
        ("orbit", np.random.default_rng(0).normal(size=(30_000, 3))),
    ],
)
def test_a_table_is_not_searched_in_the_images_place(name, table, tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file[name], file["image"] = table, SINGLE_LOOK
    assert centres(find_targets(tmp_path / "a.h5", "cfar")) == SHIPS


def test_nor_is_one_of_netcdf(tmp_path):
    pytest.importorskip("rasterio")
    with h5py.File(tmp_path / "a.nc", "w") as file:
        for name, values in (("doppler", RAMP), ("image", sea())):
            file[name] = values
            with_scales(file, name)
    assert sorted(find_targets(tmp_path / "a.nc", "cfar").x) == [x for x, _ in SHIPS]


@pytest.mark.parametrize(
    "name",
    [
        "2024-01-15-05-50-12_UMBRA-05_GEC",
        "CAPELLA_C02_SP_GEO_HH_20240115055012_20240115055014",
        "RS2_OK1_PK2_DK3_SCWA_20240115_055012_HH_SGF",
        "NovaSAR_01_12345_grd_13_240115_055012_HH",
        "pass_2024_01_15_05_50_12",
        "20240115-055012",
        "2024-01-15T05.50.12.345Z",
        "20240115T055012345",
        "2024-01-15T07:50:12+02:00",
    ],
)
def test_the_time_in_a_name(name):
    assert time_in(name) == "2024-01-15T05:50:12Z"


@pytest.mark.parametrize(
    "name",
    ["2024-01-15-00_00_2024-01-15-23_59_S1", "20240115_987654", "20240115_20240120", "20240115_T0123"]
    + ["IMG-HH-ALOS2123456780-240115-WBDR1.5GUD"],
)
def test_a_number_after_a_date_is_no_time(name):
    assert time_in(name) == "2024-01-15"
