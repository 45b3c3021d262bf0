"""Input past a limit is refused before any work. Each of these would run for hours, or fill the memory."""

import json
from itertools import pairwise

import h5py
import numpy as np
import pytest

from tests.helpers import write_npy, write_png, write_tiff
from tests.scenes import UTM, counts, sea, tags, write_safe


def yolo(folder, yaml):
    write_png(folder / "set/0.png", np.ones((9, 9)))
    (folder / "set/0.txt").write_text("0 .5 .5 .2 .2")
    (folder / "set/data.yaml").write_text(yaml)
    return "info set"


def aliases(folder):
    levels = [f"l{level}: &l{level} [{', '.join(10 * [f'*l{level - 1}'])}]" for level in range(1, 11)]
    return yolo(folder, "\n".join(["l0: &l0 ship", *levels, "names: [*l10]"]))


def nesting(folder):
    return yolo(folder, "names: " + 2000 * "[" + 2000 * "]")


def large_label_file(folder):
    command = yolo(folder, "names: [ship]")
    with (folder / "set/0.txt").open("r+") as file:
        file.truncate(3 << 30)
    return command


def many_elements(folder):
    [annotation] = write_safe(folder / "a.SAFE", {"VV": counts(sea())}).glob("annotation/*.xml")
    annotation.write_text(tags(product=13_000_000 * "<a/>"))
    return "cfar a.SAFE"


def scattered_calibration(folder):
    [table] = write_safe(folder / "a.SAFE", {"VV": counts(sea())}).glob("annotation/calibration/*.xml")
    vectors = (tags(line=line, pixel=f"{3 * line} {3 * line + 1}", sigmaNought="1 1") for line in range(20_000))
    table.write_text(tags(calibration="".join(tags(calibrationVector=each) for each in vectors)))
    return "cfar a.SAFE"


def tangled_ring(folder):
    write_tiff(folder / "a.tif", counts(sea()), **UTM)
    points = (np.random.default_rng(0).random((1000, 2)) + [2.5, 51]).tolist()
    (folder / "mask.geojson").write_text(json.dumps({"type": "Polygon", "coordinates": [[*points, points[0]]]}))
    return "cfar a.tif --mask mask.geojson"


def nested_vrts(folder):
    write_tiff(folder / "a.tif", counts(sea()), **UTM)
    names = ["a.tif", *(f"{level}.vrt" for level in range(8))]
    for inner, outer in pairwise(names):
        source = f'<SimpleSource><SourceFilename relativeToVRT="1">{inner}</SourceFilename></SimpleSource>'
        band = f'<VRTRasterBand dataType="UInt16" band="1">{10 * source}</VRTRasterBand>'
        (folder / outer).write_text(f'<VRTDataset rasterXSize="280" rasterYSize="240">{band}</VRTDataset>')
    return "cfar 7.vrt"


def vast_hdf5(folder):
    with h5py.File(folder / "a.h5", "w") as file:
        file.create_dataset("image", (10**6, 10**6), "f4", chunks=(512, 512))
    return "cfar a.h5"


def sparse_tiff(folder, side=10**6, bands=1):
    rasterio = pytest.importorskip("rasterio")
    options = {"tiled": True, "blockxsize": 8192, "blockysize": 8192} if bands == 1 else {}
    options |= {"crs": UTM["crs"], "transform": rasterio.Affine(*UTM["transform"])}
    rasterio.open(folder / "b.tif", "w", "GTiff", side, side, bands, dtype="uint8", sparse_ok=True, **options).close()
    return "detect ships b.tif"


def many_bands(folder):
    return sparse_tiff(folder, 8, 5000)


FILES = [aliases, nesting, large_label_file, many_elements, scattered_calibration, tangled_ring, nested_vrts]


@pytest.mark.parametrize("write", [*FILES, vast_hdf5, sparse_tiff, many_bands])
def test_a_file_past_a_limit_is_refused(write, tmp_path, cli):
    assert "limit" in cli(*write(tmp_path).split(), status=2).err


@pytest.mark.slow
@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("train data.simulate.per_class=1000000000", "too many to simulate"),
        ("train experiment=dense data.simulate.scenes=1000000000", "too many to simulate"),
        ("train experiment=two_stage data.simulate.scenes=1000000000", "too many to simulate"),
        ("train experiment=dense detector.widths=[8,100000,8,8]", "at most 2048"),
        ("train experiment=dense trainer.batch_size=1000000000", "at most 8192"),
        ("train protocol=few_shot protocol.repeats=1000000000 data.simulate.per_class=1", "at most 1000"),
        ("cfar a.npy --resolution 1e-300", "0.001"),
        ("cfar a.npy --mask a.npy --buffer 1e300", "buffer must be"),
        ("cfar a.npy --ghost-offset 1e300", "ghost_offset must be"),
        ("cfar a.npy --window 0", "window must be"),
    ],
)
def test_a_setting_past_a_limit_is_refused(command, message, tmp_path, cli):
    write_npy(tmp_path / "a.npy", counts(sea()))
    assert message in cli(*command.split(), status=2).err
