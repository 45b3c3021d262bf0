"""Data and files that several test modules make."""

import atexit
import csv
import hashlib
import io
import shutil
import subprocess
import sys
import tempfile
from functools import cache, partial
from pathlib import Path

import numpy as np
import pytest
import torch
from PIL import Image

from sartorch.data.chipset import Chip, ChipSet

EXPERIMENTS = sorted(file.stem for file in (Path(__file__).parents[1] / "conf/experiment").iterdir())

assert_close = partial(
    torch.testing.assert_close, equal_nan=True
)  #: for detections, of which round ones have no heading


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


def stripes(counts, seed=0):
    """Speckled stripes, whose width is the class."""
    rng = torch.Generator().manual_seed(seed)
    chips = []
    for width, count in counts.items():
        pattern = 0.3 + (torch.arange(32) // width % 2).expand(32, 32)
        speckle = torch.empty(count, 32, 32).exponential_(generator=rng).sqrt()
        images = (60 * pattern * speckle).clamp(0, 255).byte()
        chips += [Chip(f"{len(chips) + i}.png", f"w{width}", image=image) for i, image in enumerate(images)]
    return ChipSet(chips)


def write_npy(path, pixels):
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    np.save(path, pixels)
    return path


def write_tiff(path, pixels, **profile):
    """A ``transform`` is the six numbers of an ``Affine``. Without rasterio, the test is skipped."""
    rasterio = pytest.importorskip("rasterio")
    if "transform" in profile:
        profile["transform"] = rasterio.Affine(*profile["transform"][:6])
    bands = np.asarray(pixels).reshape(-1, *pixels.shape[-2:])
    shape = dict(zip(("count", "height", "width"), bands.shape, strict=True))
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    with rasterio.open(path, "w", driver="GTiff", **{"dtype": bands.dtype, **shape, **profile}) as file:
        file.write(bands)
    return path


def hulls(lengths, side, width=None, degrees=0.0, offset=(0, 0), seed=0, gain=8):
    """Speckled chips, each with one bright bar that is turned clockwise from level."""
    lengths = torch.as_tensor(lengths).float()[:, None, None]
    angle = torch.as_tensor(degrees).float().deg2rad().reshape(-1, 1, 1)
    down = (torch.arange(side) - (side - 1) / 2 - offset[0])[:, None]
    right = torch.arange(side) - (side - 1) / 2 - offset[1]
    along = right * angle.cos() + down * angle.sin()
    athwart = down * angle.cos() - right * angle.sin()
    inside = (along.abs() <= lengths / 2) & (athwart.abs() <= (width or lengths / 4) / 2)
    return rayleigh(len(lengths), side, side, seed=seed) * (1 + gain * inside)


@cache
def tiny_weights(name="test_resnet"):
    """A file of seeded random weights for one of timm's smallest networks, so that no test downloads any."""
    import timm
    from safetensors.torch import save_file

    folder = tempfile.mkdtemp()
    atexit.register(shutil.rmtree, folder)
    with torch.random.fork_rng(devices=[]), torch.no_grad():
        torch.manual_seed(0)
        network = timm.create_model(name)
        for values in network.parameters():
            values.add_(0.05 * torch.randn_like(values))  # some start at zero, and would hide whole branches
    path = Path(folder) / f"{name}.safetensors"
    save_file({key: values.contiguous() for key, values in network.state_dict().items()}, path)
    return path


def tiny_pretrained():
    """The overrides that give ``experiment=pretrained`` those weights."""
    return ["pretrained.network=test_resnet", f"pretrained.file={tiny_weights()}", "pretrained.size=32"]


def tiny_finetune():
    """Likewise for ``experiment=finetune``, with a short training."""
    network = ["network.name=test_resnet", f"network.file={tiny_weights()}", "network.size=32"]
    return [*network, "trainer.min_steps=60", "trainer.max_epochs=1"]


def table(text):
    return list(csv.DictReader(io.StringIO(text)))


def run_python(*words, **options):
    """What a new Python prints, which must end well."""
    result = subprocess.run([sys.executable, *map(str, words)], capture_output=True, text=True, timeout=300, **options)
    assert result.returncode == 0, result.stderr
    return result.stdout


def torchrun(*words, **options):
    """The same for two workers."""
    launcher = ["-m", "torch.distributed.run", "--standalone", "--local-addr=127.0.0.1", "--nproc-per-node=2"]
    return run_python(*launcher, *words, **options)


def some_boxes(count, seed):
    corners = 200 * rand(count, 2, seed=seed)
    return torch.cat([corners, corners + 5 + 40 * rand(count, 2, seed=seed + 1)], 1).float()
