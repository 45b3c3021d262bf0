"""Fetching a pretrained network from timm. Nothing else in sartorch imports timm or uses the network connection."""

import logging
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from functools import lru_cache
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from sartorch.core.runtime.progress import logging_from
from sartorch.errors import InputError, first_line
from sartorch.nn.frozen import Frozen, freeze


class TimmWeights(NamedTuple):
    """A network of timm's, and where its weights are."""

    name: str  #: with or without the hub's ``timm/``
    file: str | None  #: None for the Hugging Face hub
    key: str  #: of the configuration, for an error that asks for a file

    def require(self) -> None:
        """Raise unless the network is known and its weights can be had. Nothing is downloaded."""
        config = self._config()
        if self.file is not None:
            if not Path(self.file).expanduser().is_file():
                raise InputError(
                    f"The weights {self.file} do not exist. Give a .safetensors or .pth file of {self.name}, or none."
                )
        elif not config.has_weights:
            raise InputError(f"timm has no pretrained weights for {self.name}. Give a file of weights ({self.key}).")
        elif config.hf_hub_id:
            try:
                _require_on_hub(config.hf_hub_id, config.hf_hub_filename)
            except Exception as error:  # the hub's client fails in more ways than it documents
                raise self._failure(error) from error

    def create(self, size: int | None = None, pretrained: bool = True, **options: Any) -> Any:
        """The network on the CPU. One that is built for a fixed input gets ``size``. ``options`` are timm's."""
        if size is not None and self._config().fixed_input_size:
            options["img_size"] = size
        if pretrained:
            self.require()
            if self.file is not None:
                options["pretrained_cfg_overlay"] = {"file": str(Path(self.file).expanduser()), "custom_load": False}
        try:
            # timm draws first weights from the global generator, before it loads the trained ones.
            with torch.device("cpu"), torch.random.fork_rng(devices=[]), _without_weight_reports():
                return _timm().create_model(self.name.removeprefix("timm/"), pretrained=pretrained, **options)
        except InputError:
            raise
        except Exception as error:  # as do the readers of weights
            raise self._failure(error) from error

    def _config(self) -> Any:
        timm = _timm()
        name = self.name.removeprefix("timm/")
        if not timm.is_model(name):
            raise InputError(
                f"timm has no network {name!r}. Give a name such as resnet18.a1_in1k; see timm.list_models()."
            )
        try:
            return timm.get_pretrained_cfg(name) or timm.models.PretrainedCfg()
        except RuntimeError as error:
            known = timm.list_pretrained(f"{name.partition('.')[0]}.*")
            raise InputError(f"timm has no weights called {name}. Choose from {', '.join(known)}.") from error

    def _failure(self, error: Exception) -> InputError:
        if self.file is None:
            remedy = f"Check the name and the connection, or give a local file of weights ({self.key})."
        else:
            remedy = f"Check that {self.file} holds the weights of {self.name}."
        return InputError(f"Cannot load the network {self.name} ({first_line(error)}). {remedy}")


def require_weights(model: nn.Module) -> None:
    """Raise now for any part of ``model`` that could not get its pretrained weights when it is fitted."""
    if hasattr(model, "_timm_weights"):
        model._timm_weights().require()  # type: ignore[operator]
    if getattr(model, "start", None) is None:  # a model to fine-tune brings its weights
        for part in model.children():
            require_weights(part)


def _require_on_hub(repository: str, file: str | None) -> None:
    """One request, where a download would try again for half a minute."""
    from huggingface_hub import get_hf_file_metadata, hf_hub_url, try_to_load_from_cache
    from huggingface_hub.errors import EntryNotFoundError

    names = [file] if file else ["model.safetensors", "pytorch_model.bin"]
    if any(isinstance(try_to_load_from_cache(repository, name), str) for name in names):
        return
    try:
        get_hf_file_metadata(hf_hub_url(repository, names[0]), timeout=5)
    except EntryNotFoundError:
        get_hf_file_metadata(hf_hub_url(repository, names[-1]), timeout=5)


def _timm() -> Any:
    try:
        import timm
    except ImportError as error:
        raise InputError("A pretrained network needs timm. Install sartorch with its extra `pretrained`.") from error
    return timm


def _without_weight_reports() -> AbstractContextManager[None]:
    """timm reports each weight that it leaves out, such as those of the classes that the network had."""
    return logging_from("timm", logging.ERROR)


def has_channels_last(stages: Any) -> bool:
    """Whether a network that was made with ``features_only`` gives ``[N, H, W, C]``, as some transformers do."""
    return str(getattr(stages, "output_fmt", "")).endswith("NHWC")


class _Pooled(nn.Module):
    """Global average pooling of a backbone's last four stages, concatenated."""

    def __init__(self, stages: Any) -> None:
        super().__init__()
        self.stages = stages
        self.spatial_dims = (1, 2) if has_channels_last(stages) else (2, 3)

    def forward(self, x: Tensor) -> Tensor:
        return torch.cat([maps.mean(self.spatial_dims) for maps in self.stages(x)[-4:]], 1)


def frozen_network(weights: TimmWeights, size: int) -> Frozen:
    """The network from grey images ``[N, 1, size, size]`` to features."""
    weights.require()
    return _fetched(weights, size, None if weights.file is None else Path(weights.file).expanduser().stat().st_mtime_ns)


@lru_cache(maxsize=1)  # the repeats of a protocol, and its folds, want the same network
def _fetched(weights: TimmWeights, size: int, changed: int | None) -> Frozen:
    network = _Pooled(weights.create(size, features_only=True, in_chans=1))
    with torch.device("cpu"), recordable(weights.name, size):
        return freeze(network, (1, size, size))


@contextmanager
def recordable(name: str, size: int) -> Iterator[None]:
    """Put a failure to run or to record the network in this block down to the network, or to the chips' size."""
    try:
        yield
    except (RuntimeError, AssertionError) as error:
        raise InputError(
            f"{name} cannot be recorded on chips of {size} pixels ({first_line(error)}). Choose another size or "
            "another network."
        ) from error
