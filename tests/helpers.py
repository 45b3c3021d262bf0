"""Data and files that several test modules make."""

import csv
import hashlib
import io
from importlib.resources import files

import numpy as np
import torch
from PIL import Image

EXPERIMENTS = sorted(entry.name.removesuffix(".yaml") for entry in (files("sartorch.conf") / "experiment").iterdir())


def rand(*shape, seed=0, dtype=torch.float64):
    return torch.rand(*shape, generator=torch.Generator().manual_seed(seed), dtype=dtype)


def rayleigh(*shape, seed=0):
    return torch.from_numpy(np.random.default_rng(seed).rayleigh(size=shape)).float()


def blobs(count=90, features=6, classes=3, seed=0):
    """Overlapping Gaussian classes of unequal size."""
    rng = np.random.default_rng(seed)
    y = np.minimum(np.arange(count) % (classes + 1), classes - 1)
    x = rng.normal(size=(count, features)) @ rng.normal(size=(features, features))
    return torch.from_numpy(x + 2 * np.random.default_rng(99).normal(size=(classes, features))[y]), torch.from_numpy(y)


def assert_same_up_to_sign(ours, theirs, atol=1e-7):
    ours, theirs = np.asarray(ours), np.asarray(theirs)
    np.testing.assert_allclose(ours * np.sign((ours * theirs).sum(0)), theirs, atol=atol)


def phoenix_bytes(magnitude, native=0, **fields):
    """A raw MSTAR file: a chip or, with a native header, a full scene."""
    blocks = np.stack([magnitude, np.ones_like(magnitude)]).astype(">u2" if native else ">f4").tobytes()
    fields = {
        "native_header_length": native,
        "Chip_MD5_CheckSum": "" if native else hashlib.md5(blocks).hexdigest(),
        "NumberOfColumns": magnitude.shape[1],
        "NumberOfRows": magnitude.shape[0],
        "CenterFrequency": "9.60 GHz",
    } | fields
    body = "".join(f"{name}= {value}\n" for name, value in fields.items()) + "[EndofPhoenixHeader]\n"
    start = "\n[PhoenixHeaderVer01.04]\nPhoenixHeaderLength= {:05d}\n"
    return (start.format(len(start.format(0)) + len(body)) + body).encode() + bytes(native) + blocks


def write_png(path, pixels=None):
    path.parent.mkdir(parents=True, exist_ok=True)
    if pixels is None:
        pixels = np.random.default_rng(list(path.name.encode())).integers(1, 255, (8, 8))
    Image.fromarray(np.asarray(pixels).astype(np.uint8)).save(path)
    return path


def write_tiff(path, pixels, **profile):
    import rasterio

    bands = np.asarray(pixels).reshape(-1, *pixels.shape[-2:])
    shape = dict(zip(("count", "height", "width"), bands.shape, strict=True))
    with rasterio.open(path, "w", driver="GTiff", **{"dtype": bands.dtype, **shape, **profile}) as file:
        file.write(bands)
    return path


def table(text):
    return list(csv.DictReader(io.StringIO(text)))
