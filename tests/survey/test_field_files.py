"""Files as they come from the field give what a clean file of the same content gives."""

from functools import cache

import h5py
import numpy as np
import pytest
from scipy.io import netcdf_file

from sartorch import find_targets
from sartorch.data import read_scenes
from sartorch.detect import SceneCFAR
from sartorch.io import open_scene, read_image
from tests.helpers import write_npy, write_png, write_tiff
from tests.scenes import SHAPE, SHIPS, centres, counts, sea, write_bands, zipped

DAYS = ("05", "17", "29")
VV = sea()
VH = sea(level=0.002, ship=0.2, seed=1)
DATES = [(sea([ship], seed=day), sea([ship], 0.002, 0.2, seed=9 + day)) for day, ship in enumerate(SHIPS)]


def db(power):
    return 10 * np.log10(power)


def cfar(path, **options):
    return find_targets(path, "cfar", **options)


def in_order(found):
    return [(each.x, each.y) for each in found.itertuples()]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "time"),
    [
        ("202401{day}T055012_{pol}", "2024-01-{day}T05:50:12Z"),
        ("S1A_IW_GRDH_1SDV_202401{day}T055012_202401{day}T055037_051973_{pol}", "2024-01-{day}T05:50:12Z"),
        ("{pol} 2024-01-{day}", "2024-01-{day}"),
        ("Sigma0_{pol}_slv1_{day}Jan2024", "2024-01-{day}"),
        ("{day}_{pol}", None),
    ],
)
def test_a_stack_is_searched_date_by_date(name, time, tmp_path):
    bands = {
        name.format(day=day, pol=pol): power
        for day, pair in zip(DAYS, DATES, strict=True)
        for pol, power in zip(("VV", "VH"), pair, strict=True)
    }
    stack = write_bands(tmp_path / "a.tif", bands)
    found = cfar(stack, scale="power", picture=tmp_path / "pictures", report=tmp_path / "a.html")
    assert in_order(found) == in_order(cfar(stack, scale="power", band="VH")) == SHIPS
    assert found.bands.tolist() == 3 * ["VV+VH"]
    assert list(found.get("time", 3 * [None])) == [time and time.format(day=day) for day in DAYS]
    assert len(list((tmp_path / "pictures").iterdir())) == len(set(found.attrs["scenes"])) == 3
    assert in_order(cfar(stack, scale="power", band=3)) == SHIPS[1:2]


def test_other_readers_name_the_dates_that_they_leave(tmp_path, caplog):
    stack = write_bands(
        tmp_path / "a.tif", {f"2024-01-{day}": counts(vv) for day, (vv, _) in zip(DAYS, DATES, strict=True)}
    )
    with open_scene(stack) as first, open_scene(stack, date=2) as last:
        assert (first.time, last.time, len(last.polarisations)) == ("2024-01-05", "2024-01-29", 1)
    assert caplog.text.count("not 2024-01-17, 2024-01-29") == 1


def test_many_bands_without_names_are_dates(tmp_path):
    stack = write_tiff(tmp_path / "a.tif", np.stack([counts(power) for pair in DATES for power in pair]))
    found = cfar(stack).itertuples()
    assert [(each.x, each.y, each.bands) for each in found] == [(*SHIPS[i // 2], str(i + 1)) for i in range(6)]


@pytest.mark.parametrize(
    ("units", "step"), [("days since 2023-12-31", 1), ("hours since 2023-12-31 2:00:00 +02:00", 24)]
)
def test_a_cube_gives_each_detection_its_time(units, step, tmp_path):
    pytest.importorskip("rasterio")
    with netcdf_file(tmp_path / "a.nc", "w") as file:
        for name, length in zip("tyx", (3, *SHAPE), strict=True):
            file.createDimension(name, length)
        axis = file.createVariable("t", "d", ("t",))
        axis[:], axis.units = [step * int(day) for day in DAYS], units
        for name, values in zip(("VV", "VH"), zip(*DATES, strict=True), strict=True):
            file.createVariable(name, "f", ("t", "y", "x"))[:] = np.stack(values)
    found = cfar(tmp_path / "a.nc", scale="power")
    assert in_order(found) == SHIPS
    assert found.time.tolist() == [f"2024-01-{day}T00:00:00Z" for day in DAYS]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("bands", "scale"),
    [
        ({"": VV, " ": 2 * VH, "  ": VV / VH / 100, "   ": np.ones_like(VV)}, "power"),
        ({"": VV, " ": VH, "  ": 4 * VH / (VV + VH)}, "power"),
        ({"": db(VV), " ": db(VH), "  ": db(VV / VH)}, "db"),
        ({"VH/VV": VH / VV, "VV": VV, "VH": VH, "dataMask": np.ones_like(VV)}, "power"),
        ({"VV": VV, "VH": VH, "HH_ratio": VV / VH}, "power"),
    ],
)
def test_ratios_and_data_masks_are_not_searched(bands, scale, tmp_path):
    file = write_bands(tmp_path / "a.tif", bands)
    assert centres(cfar(file, scale=scale)) == SHIPS
    with open_scene(file, scale=scale) as scene:
        assert [each.name for each in scene.polarisations] in (["1", "2"], ["VV", "VH"])


def test_alike_polarisations_are_no_ratio(tmp_path):
    file = write_tiff(tmp_path / "a.tif", np.stack([VV, VH, 0.8 * VV + 0.2 * sea(seed=2)]))
    with open_scene(file, scale="power") as scene:
        assert len(scene.polarisations) == 3


@pytest.mark.parametrize(
    "other",
    ["S1_1A2B.png", "S1_1A2B_rgb.png", "S1_1A2B_area.tif", "S1_1A2B_VV.png", "S1_1A2B_VV_VH_ratio.tif"]
    + ["PREVIEW/1.tif", "BrowseImage.tif", "b_thumb.png"],
)
def test_what_goes_with_a_product_is_no_scene(other, tmp_path):
    scenes = [write_tiff(tmp_path / name, counts(VV)) for name in ("S1_1A2B_2.tif", "S1_1A2B_VV.tif")]
    write = write_png if other.endswith("png") else write_tiff
    write(tmp_path / other, (250 * np.sqrt(VV[::2, ::2])).clip(0, 255).astype(np.uint8))
    assert cfar(tmp_path).attrs["scenes"] == list(map(str, scenes))
    (tmp_path / "boxes.csv").write_text("image,xmin,ymin,xmax,ymax\nS1_1A2B_2.tif,1,1,5,5")
    assert [scene.file for scene in read_scenes(tmp_path)] == scenes
    assert len(cfar(tmp_path / other).attrs["scenes"]) == 1


def test_another_makers_manifest_is_not_sentinel_1s(tmp_path, cli):
    for name, power in (("HH", VV), ("HV", VH)):
        write_tiff(tmp_path / f"RCM1/imagery/1_{name}.tif", counts(power))
    (tmp_path / "RCM1/manifest.safe").write_text("<XFDU/>")
    assert centres(cfar(tmp_path / "RCM1")) == SHIPS
    assert "Give the folder" in cli("cfar", "RCM1/manifest.safe", status=2).err
    assert "Unpack it" in cli("cfar", zipped(tmp_path / "RCM1"), status=2).err


HUNDREDTHS = np.rint(100 * db(VV)).astype(np.int16)


def with_gap(values, fill):
    values = values.copy()
    values[:, :60] = fill
    return values


def assert_reads_as_clean(path):
    np.testing.assert_allclose(read_image(path), with_gap(np.sqrt(VV), np.nan), rtol=1e-3)


@pytest.mark.parametrize("ending", [".h5", ".nc"])
@pytest.mark.parametrize(
    "marks",
    [
        {"_FillValue": np.int16(-9000)},
        {"_FillValue": np.int16(-1), "missing_value": np.array([-9000, -9001], np.int16)},
        {"valid_min": np.int16(-8000)},
        {"valid_range": np.array([-8000, 8000], np.int16)},
    ],
)
def test_cf_attributes_give_physical_values(ending, marks, tmp_path):
    stored = with_gap(HUNDREDTHS + 1000, -9000)
    attributes = {"scale_factor": 0.01, "add_offset": -10.0, "units": "dB"} | marks
    path = tmp_path / f"a{ending}"
    if ending == ".h5":
        with h5py.File(path, "w") as file:
            file.create_dataset("sigma0", data=stored).attrs.update(attributes)
    else:
        pytest.importorskip("rasterio")
        with netcdf_file(path, "w") as file:
            for name, length in zip("yx", SHAPE, strict=True):
                file.createDimension(name, length)
            variable = file.createVariable("sigma0", "h", ("y", "x"))
            variable[:] = stored
            for name, value in attributes.items():
                setattr(variable, name, value)
    assert_reads_as_clean(path)


@pytest.mark.parametrize(
    ("stored", "header", "facts"),
    [
        (HUNDREDTHS, "data gain values = {0.01}", {"PHYSICAL_UNIT": "intensity_db", "SCALING_FACTOR": 0.01}),
        (HUNDREDTHS + 500, "", {"PHYSICAL_UNIT": "dB", "SCALING_FACTOR": 0.01, "SCALING_OFFSET": -5}),
        (HUNDREDTHS, "", {"PHYSICAL_UNIT": "intensity", "SCALING_FACTOR": 0.001, "LOG10_SCALED": "true"}),
    ],
)
def test_snaps_scaling_logarithms_and_nodata(stored, header, facts, tmp_path):
    pytest.importorskip("rasterio")
    (tmp_path / "a.data").mkdir()
    with_gap(stored, -32768).astype(">i2").tofile(tmp_path / "a.data/b.img")
    layout = f"samples = {SHAPE[1]}\nlines = {SHAPE[0]}\nbands = 1\ndata type = 2\ninterleave = bsq\nbyte order = 1"
    (tmp_path / "a.data/b.hdr").write_text(f"ENVI\n{layout}\n{header}\n")
    facts = facts | {"BAND_INDEX": 0, "BAND_NAME": "b", "NO_DATA_VALUE_USED": "true", "NO_DATA_VALUE": -32768.0}
    info = "".join(f"<{tag}>{value}</{tag}>" for tag, value in facts.items())
    (tmp_path / "a.dim").write_text(
        '<Dimap_Document><Data_File><DATA_FILE_PATH href="a.data/b.hdr"/><BAND_INDEX>0</BAND_INDEX></Data_File>'
        f"<Spectral_Band_Info>{info}</Spectral_Band_Info></Dimap_Document>"
    )
    assert_reads_as_clean(tmp_path / "a.dim")


@pytest.mark.parametrize("driver", ["PNG", "GTiff"])
def test_the_scale_beside_a_picture_and_in_a_tiffs_tags(driver, tmp_path):
    rasterio = pytest.importorskip("rasterio")
    stored = with_gap((HUNDREDTHS + 5000).astype(np.uint16), 9)
    with rasterio.open(tmp_path / "a.x", "w", driver, *SHAPE[::-1], 1, dtype="uint16", nodata=9) as file:
        file.write(stored, 1)
        if driver == "PNG":
            file.scales, file.offsets, file.units = [0.01], [-50], ["dB"]
        else:
            file.update_tags(1, scale_factor=0.01, add_offset=-50, units="dB")
    assert_reads_as_clean(tmp_path / "a.x")


@pytest.mark.parametrize(
    "stored",
    [
        ((db(VV) + 31.15) / 0.15).clip(1, 255).astype(np.uint8),
        np.rint(10 * db(VV)).astype(np.int16),
        with_gap(HUNDREDTHS, -9999),
        (HUNDREDTHS.astype(int) + 32768).astype(np.uint16),
    ],
)
def test_decibels_as_integers_are_told_by_their_speckle(stored, tmp_path):
    found = cfar(write_npy(tmp_path / "a.npy", stored))
    assert centres(found) == SHIPS
    assert found.score[0] == pytest.approx(20.2, abs=1)


@pytest.mark.parametrize("looks", [1, 4.4, 50])
@pytest.mark.parametrize("exponent", [0.25, 0.5, 1])
def test_amplitude_is_not_taken_for_decibels(looks, exponent, tmp_path):
    power = np.random.default_rng(0).gamma(looks, 1 / looks, SHAPE)
    with open_scene(write_npy(tmp_path / "a.npy", (150 * power**exponent).clip(0, 255).astype(np.uint8))) as scene:
        assert scene.polarisations[0].scale == "amplitude"


@pytest.fixture(scope="module")
def found_with(tmp_path_factory):
    """Search a scene whose gap and one more pixel have a value, once for each value and model."""

    @cache
    def search(value, model):
        image = with_gap(np.sqrt(VV), value)
        image[60, 150] = value
        file = write_npy(tmp_path_factory.mktemp("fill") / "a.npy", image)
        return find_targets(file, model)[["x", "y", "score"]].to_numpy().tolist()

    return search


@pytest.mark.slow
@pytest.mark.parametrize("model", ["cfar", "ships"])
@pytest.mark.parametrize("fill", [9.96921e36, -3.4e38, 1e20, 9999, -9999])
def test_an_untagged_fill_value_is_no_data(model, fill, found_with):
    assert len(found_with(fill, model)) == 3
    assert found_with(fill, model) == found_with(np.nan, model)


def test_a_clipped_ship_is_no_fill_and_a_border_is(tmp_path):
    image = counts(VV)
    image[image == 600] = 65535
    assert centres(cfar(write_npy(tmp_path / "a.npy", image))) == SHIPS
    assert centres(cfar(write_npy(tmp_path / "a.npy", with_gap(counts(VV), 65535)))) == SHIPS


def test_nothing_to_search_draws_a_warning(tmp_path, cli):
    for value in (np.nan, 0):
        assert "no data" in cli("cfar", write_npy(tmp_path / "a.npy", np.full_like(VV, value))).err
    write_npy(tmp_path / "a.npy", with_gap(counts(VV), 0))
    write_png(tmp_path / "water.png", with_gap(np.full(SHAPE, 100), 0))
    said = cli("cfar", "a.npy", "--mask", "water.png").err
    assert "no data outside the mask" in said
    assert "warning: The mask water.png leaves out 78.6%" in said


@pytest.mark.parametrize("method", ["ca", "two-parameter", "os"])
@pytest.mark.parametrize("shape", [(21, 21), (33, 33), (43, 43), (12, 700)])
def test_a_crop_smaller_than_the_window_is_searched(method, shape, tmp_path):
    ship = (shape[1] // 2, shape[0] // 2)
    for ships in ([ship], []):
        crop = write_npy(tmp_path / "a.npy", counts(sea(ships, shape=shape)))
        assert centres(find_targets(crop, SceneCFAR(method), resolution=10, tile=64)) == ships
