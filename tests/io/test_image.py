import numpy as np
import pytest
import scipy.io
from PIL import Image

from sartorch import InputError
from sartorch.io import open_image, read_image
from tests.helpers import phoenix_bytes, rayleigh, write_tiff

GREY = (40 * rayleigh(24, 20)).clamp(1, 255).numpy().astype(np.uint8)
COMPLEX = (GREY * np.exp(1j * np.random.default_rng(0).uniform(0, 6.28, GREY.shape))).astype(np.complex64)


def shuffled_palette(path):
    picture = Image.fromarray(255 - GREY).convert("P")
    picture.putpalette([255 - index for index in range(256) for _ in range(3)])
    picture.save(path)


FORMS = {
    "grey.png": lambda p: Image.fromarray(GREY).save(p),
    "UPPER.PNG": lambda p: Image.fromarray(GREY).save(p),
    "misnamed.jpg": lambda p: Image.fromarray(GREY).save(p, "PNG"),
    "rgb.png": lambda p: Image.fromarray(GREY).convert("RGB").save(p),
    "rgba.png": lambda p: Image.fromarray(GREY).convert("RGBA").save(p),
    "la.png": lambda p: Image.fromarray(GREY).convert("LA").save(p),
    "palette.png": shuffled_palette,
    "palette.tif": shuffled_palette,
    "grey.bmp": lambda p: Image.fromarray(GREY).save(p),
    "deep.png": lambda p: Image.fromarray(GREY.astype(np.uint16)).save(p),
    "rgb.tif": lambda p: Image.fromarray(GREY).convert("RGB").save(p),
    "rgba.tif": lambda p: Image.fromarray(GREY).convert("RGBA").save(p),
    "float.tif": lambda p: write_tiff(p, GREY.astype(np.float32)),
    "complex.tif": lambda p: write_tiff(p, COMPLEX),
    "real.npy": lambda p: np.save(p, GREY.astype(">f8")),
    "complex.npy": lambda p: np.save(p, np.asfortranarray(COMPLEX)),
    "parts_last.npy": lambda p: np.save(p, np.stack([COMPLEX.real, COMPLEX.imag], -1)),
    "parts_first.npy": lambda p: np.save(p, np.stack([COMPLEX.real, COMPLEX.imag])),
    "any_name.mat": lambda p: scipy.io.savemat(p, {"I": GREY, "note": "text", "gain": 2.0}),
    "sample.mat": lambda p: scipy.io.savemat(p, {"complex_img": COMPLEX, "complex_img_unshifted": 0 * COMPLEX}),
    "HB1.000": lambda p: p.write_bytes(phoenix_bytes(GREY)),
    "scene.raw": lambda p: p.write_bytes(phoenix_bytes(GREY, native=512)),
}


@pytest.mark.parametrize("name", FORMS)
def test_every_form_reads_as_the_same_amplitude(name, tmp_path):
    if name.endswith(".tif"):
        pytest.importorskip("rasterio")
    FORMS[name](tmp_path / name)
    np.testing.assert_allclose(read_image(tmp_path / name), GREY, rtol=1e-5)
    with open_image(tmp_path / name) as image:
        np.testing.assert_allclose(image[3:9, 5:99], GREY[3:9, 5:], rtol=1e-5)


@pytest.mark.parametrize("name", ["grey.png", "float.tif", "real.npy", "sample.mat", "HB1.000", "scene.raw"])
@pytest.mark.parametrize("share", [0, 0.1, 0.7])
def test_a_truncated_file_is_named(name, share, tmp_path):
    path = tmp_path / name
    FORMS[name](path)
    data = path.read_bytes()
    image_bytes = len(data) / 2 if name == "sample.mat" else len(data)  # its second variable is never read
    path.write_bytes(data[: int(share * image_bytes)])
    with pytest.raises(InputError, match=name):
        read_image(path)


def test_phoenix_metadata_and_checksum(tmp_path, caplog):
    data = phoenix_bytes(GREY, TargetType="t72_tank", TargetAz="10.5", DesiredDepression="17", TargetSerNum="")
    (tmp_path / "a").write_bytes(data[:-1] + b"x")
    assert open_image(tmp_path / "a").metadata == {"label": "t72_tank", "azimuth": 10.5, "depression": 17}
    assert "CheckSum" in caplog.text


def test_a_size_that_a_header_claims_is_checked_first(tmp_path):
    (tmp_path / "a").write_bytes(phoenix_bytes(GREY, NumberOfRows=10**9, NumberOfColumns=10**9))
    with pytest.raises(InputError, match="truncated"):
        read_image(tmp_path / "a")


def test_decibels_are_recognised_and_power_is_asked_about(tmp_path, caplog):
    np.save(tmp_path / "db.npy", 20 * np.log10(GREY / 100))
    np.save(tmp_path / "power.npy", (GREY / 100) ** 2)
    np.testing.assert_allclose(read_image(tmp_path / "db.npy"), GREY / 100, rtol=1e-5)
    assert "db.npy: pixels are read as dB" in caplog.text
    np.testing.assert_allclose(read_image(tmp_path / "power.npy", scale="power"), GREY / 100, rtol=1e-5)
    assert "power.npy" not in caplog.text
    read_image(tmp_path / "power.npy")
    assert "power.npy: floating-point pixels are read as amplitude" in caplog.text


@pytest.mark.parametrize(
    ("content", "message"),
    [({"a": GREY, "b": GREY}, "several images"), ({"a": COMPLEX.real / 100}, "neither amplitude"), ({}, "no image")],
)
def test_what_is_ambiguous_is_refused(content, message, tmp_path):
    scipy.io.savemat(tmp_path / "a.mat", content)
    with pytest.raises(InputError, match=f"a.mat.*{message}"):
        read_image(tmp_path / "a.mat")


def test_bands_and_nodata(tmp_path, caplog):
    path = write_tiff(tmp_path / "a.tif", np.stack([GREY, GREY // 2 + 1]).astype(np.int16), nodata=int(GREY[0, 0]))
    assert read_image(path)[0, 0].isnan()
    assert "band 1 of 2" in caplog.text
    assert read_image(path, band=2)[0, 0] == GREY[0, 0] // 2 + 1
    with pytest.raises(InputError, match="band 3"):
        read_image(path, band=3)
