"""Fetching a pretrained backbone from timm. Nothing else in sartorch imports timm or uses the network connection."""

import warnings
from functools import lru_cache
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from sartorch.errors import InputError
from sartorch.nn.frozen import Frozen, freeze


class _Pooled(nn.Module):
    """Global average pooling of a backbone's last four stages, concatenated."""

    def __init__(self, stages: Any) -> None:
        super().__init__()
        self.stages = stages
        channels_last = str(getattr(stages, "output_fmt", "")).endswith("NHWC")
        self.spatial_dims = (1, 2) if channels_last else (2, 3)

    def forward(self, x: Tensor) -> Tensor:
        return torch.cat([maps.mean(self.spatial_dims) for maps in self.stages(x)[-4:]], 1)


def frozen_network(name: str, file: str | None, size: int) -> Frozen:
    """The timm network ``name``, from grey images ``[N, 1, size, size]`` to features, with the weights in ``file``."""
    if file is None:
        return _fetched(name, None, size, None)
    path = Path(file).expanduser()
    if not path.is_file():
        raise InputError(f"The weights {path} do not exist. Give a .safetensors or .pth file of {name}, or none.")
    return _fetched(name, str(path), size, path.stat().st_mtime_ns)


@lru_cache(maxsize=1)  # the repeats of a protocol, and its folds, want the same network
def _fetched(name: str, file: str | None, size: int, changed: int | None) -> Frozen:
    # timm draws first weights from the global generator, before it loads the trained ones.
    with torch.device("cpu"), torch.random.fork_rng(devices=[]), warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)  # of torch.export, about its own internals
        network = _Pooled(_created(name, file, size))
        try:
            return freeze(network, (1, size, size))
        except (RuntimeError, AssertionError) as error:
            raise InputError(
                f"{name} cannot be recorded on chips of {size} pixels ({_first_line(error)}). Choose another size or "
                "another network."
            ) from error


def _created(name: str, file: str | None, size: int) -> nn.Module:
    try:
        import timm
    except ImportError as error:
        raise InputError("A pretrained network needs timm. Install sartorch with its extra `pretrained`.") from error

    name = name.removeprefix("timm/")  # as the hub spells it
    if not timm.is_model(name):
        raise InputError(f"timm has no network {name!r}. Give a name such as resnet18.a1_in1k; see timm.list_models().")
    try:
        options: dict[str, Any] = {"pretrained_cfg_overlay": {"file": file, "custom_load": False}} if file else {}
        if getattr(timm.get_pretrained_cfg(name), "fixed_input_size", False):
            options["img_size"] = size
        return timm.create_model(name, pretrained=True, features_only=True, in_chans=1, **options)
    except Exception as error:  # the hub's client and the readers of weights fail in more ways than they document
        if file:
            remedy = f"Check that {file} holds the weights of {name}."
        else:
            remedy = "Check the name and the connection, or give a local file of weights (pretrained.file)."
        raise InputError(f"Cannot load the network {name} ({_first_line(error)}). {remedy}") from error


def _first_line(error: Exception) -> str:
    return str(error).strip().partition("\n")[0]
