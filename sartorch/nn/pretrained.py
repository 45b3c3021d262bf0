"""Pretrained networks from timm: fetching them, and making a chip network or the dense detector's backbone of one.

Nothing else in sartorch imports timm or uses the network connection.
"""

import copy
import logging
import math
import os
import sys
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from functools import lru_cache, partial
from pathlib import Path
from statistics import fmean
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from sartorch.core.checks import MAX_CHANNELS, check_int
from sartorch.core.component import Component
from sartorch.core.runtime.devices import generator
from sartorch.core.runtime.progress import logging_from
from sartorch.errors import InputError, first_line
from sartorch.nn.frozen import Frozen, FrozenModule, freeze
from sartorch.nn.layers import SeededConv2d, TopDown, initialize_layers

log = logging.getLogger(__name__)

_STRIDES = (4, 8, 16)
_LONGEST_REACH = 256  # pixels; a longer one would make a tile mostly halo

FILTER_NORM = 2.5  #: the greatest root mean square of a layer's filters' norms; chosen on training scenes
_TOLERANCE = 0.01  # of the greatest output, by which rescaling the weights may change any

_IMAGENET = (0.485, 0.456, 0.406), (0.229, 0.224, 0.225)  # the mean and deviation that most networks normalise by
_HEADS = ("fc", "fc_norm", "head", "head_dist", "classifier", "conv_head", "bn2", "norm", "norm_head")  # in timm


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
        """Create the network on the CPU. One that is built for a fixed input gets ``size``. ``options`` are timm's."""
        if size is not None and self._config().fixed_input_size:
            options["img_size"] = size
        create = partial(_timm().create_model, self.name.removeprefix("timm/"))
        if pretrained:
            self.require()
        try:
            # timm draws first weights from the global generator, before it loads the trained ones. It reports each
            # weight that it leaves out, such as those of the network's old classes.
            with torch.device("cpu"), torch.random.fork_rng(devices=[]), logging_from("timm", logging.ERROR):
                if pretrained and self.file is not None:
                    with torch.random.fork_rng(devices=[]):
                        stored = self._stored(create(img_size=options.get("img_size")))
                    options["pretrained_cfg_overlay"] = {"state_dict": stored, "custom_load": False}
                network = create(pretrained=pretrained, **options)
        except InputError:
            raise
        except Exception as error:  # as do the readers of weights
            raise self._failure(error) from error
        network.pretrained_cfg.pop("state_dict", None)
        return network

    def normalisation(self) -> "_Normalisation":
        """Return the layer that brings images from ImageNet's normalisation to the one that the network learnt with."""
        config = self._config()
        return _Normalisation(config.mean, config.std)

    def _stored(self, network: nn.Module) -> dict[str, Tensor]:
        """Read the file's weights without their prefix, and refuse them unless they are those of ``network``.

        timm itself passes over what is missing or left over, whenever the network gets a new head.
        """
        stored = _timm().models.load_state_dict(str(Path(str(self.file)).expanduser()))
        options = [
            {key.removeprefix(prefix): values for key, values in stored.items() if key.startswith(prefix)}
            for prefix in _prefixes(stored, network)
        ]
        faults, weights = min(((_misfits(each, network), each) for each in options), key=lambda pair: len(pair[0]))
        if faults:
            raise self._failure(ValueError(f"{len(faults)} weights do not fit it; the file {faults[0]}"))
        return weights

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


def _prefixes(stored: dict[str, Tensor], network: nn.Module) -> list[str]:
    """Return what may stand before the network's own names in a file, such as ``module.backbone.``, or nothing."""
    own = network.state_dict()
    splits = ((key[: place + 1], key[place + 1 :]) for key in stored for place, sign in enumerate(key) if sign == ".")
    likeliest = Counter(prefix for prefix, name in splits if name in own).most_common(1)
    first = next(iter(stored), "")
    starts = [first[: place + 1] for place, sign in enumerate(first) if sign == "."]
    shared = [start for start in starts if all(key.startswith(start) for key in stored)]  # timm translates some names
    return list(dict.fromkeys(["", *dict(likeliest), *shared]))


def _misfits(weights: dict[str, Tensor], network: nn.Module) -> list[str]:
    """Describe each weight that the network's layers lack or have no place for. Its head does not count."""
    if translate := getattr(sys.modules[type(network).__module__], "checkpoint_filter_fn", None):
        with suppress(Exception):  # it may fail in any way on another network's weights
            weights = translate(dict(weights), network)
    layers = {name for name, _ in network.named_children()} | set(network._parameters)
    own = network.state_dict()
    derived = {name for name, _ in network.named_buffers() if not name.endswith(("running_mean", "running_var"))}

    def counts(key: str) -> bool:
        layer = key.partition(".")[0]
        return layer in layers and layer not in _HEADS and key not in derived

    missing = [f"lacks {key}" for key in own if counts(key) and key not in weights]
    return missing + [f"also has {key}" for key in weights if counts(key) and key not in own and key.endswith("weight")]


class _Normalisation(nn.Module):
    """Maps grey images as ImageNet's mean and deviation would leave them to what these would. By default it is none."""

    gain: Tensor
    offset: Tensor

    def __init__(self, mean: Sequence[float] = _IMAGENET[0], deviation: Sequence[float] = _IMAGENET[1]) -> None:
        super().__init__()
        usual_mean, usual_deviation = map(fmean, _IMAGENET)
        self.register_buffer("gain", torch.tensor([usual_deviation / fmean(deviation)], device="cpu"))
        self.register_buffer("offset", torch.tensor([(usual_mean - fmean(mean)) / fmean(deviation)], device="cpu"))

    def forward(self, images: Tensor) -> Tensor:
        return images * self.gain + self.offset


def require_weights(model: nn.Module) -> None:
    """Raise now for any part of ``model`` that could not get its pretrained weights when it is fitted."""
    if hasattr(model, "_timm_weights"):
        model._timm_weights().require()  # type: ignore[operator]
    if getattr(model, "start", None) is None:  # a model to fine-tune brings its weights
        for part in model.children():
            require_weights(part)


def _require_on_hub(repository: str, file: str | None) -> None:
    """Check that the hub has the weights, with one request. A download would try again for half a minute."""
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


def has_channels_last(stages: Any) -> bool:
    """Return whether a network that was made with ``features_only`` gives ``[N, H, W, C]``, as some transformers do."""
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
    """Return the recorded network from grey images ``[N, 1, size, size]`` to features."""
    weights.require()
    return _fetched(weights, size, None if weights.file is None else Path(weights.file).expanduser().stat().st_mtime_ns)


@lru_cache(maxsize=1)  # the repeats of a protocol, and its folds, want the same network
def _fetched(weights: TimmWeights, size: int, changed: int | None) -> Frozen:
    network = nn.Sequential(weights.normalisation(), _Pooled(weights.create(size, features_only=True, in_chans=1)))
    with torch.device("cpu"), recordable(weights.name, size):
        return freeze(network, (1, size, size))


@contextmanager
def recordable(name: str, size: int) -> Iterator[None]:
    """Turn a failure to run or record the network in this block into an ``InputError`` that names the chips' size."""
    try:
        yield
    except (RuntimeError, AssertionError) as error:
        raise InputError(
            f"{name} cannot be recorded on chips of {size} pixels ({first_line(error)}). Choose another size or "
            "another network."
        ) from error


class TimmBackbone(Component):
    """A timm network's stages down to a stride of 16, under a feature pyramid network (FPN) back to a stride of 4.

    ``DenseDetector`` fetches it when it is fitted. From then on it holds its operations and weights as data: a saved or
    exported model needs neither timm nor a connection.

    Args:
        name: In timm, with or without the hub's ``timm/``.
        file: Its weights as a local ``.safetensors`` or ``.pth``. Without it they come from the Hugging Face hub.
        out_channels: Of the pyramid.
        reach: The radius of its receptive field, in pixels. Fetching measures it.
    """

    def __init__(
        self,
        name: str = "resnet18.a1_in1k",
        file: str | os.PathLike[str] | None = None,
        out_channels: int = 48,
        reach: int = 128,
    ) -> None:
        super().__init__()
        self.name = str(name)
        self.file = None if file is None else str(file)
        self.out_channels = check_int("out_channels", out_channels, most=MAX_CHANNELS)
        self.reach = check_int("reach", reach)
        self.pyramid: nn.Module = FrozenModule()

    def forward(self, images: Tensor) -> Tensor:
        """Map ``[N, 2, H, W]``, whose sides are multiples of 32, to ``[N, out_channels, H / 4, W / 4]``."""
        return self.pyramid(images)

    def _timm_weights(self) -> TimmWeights:
        return TimmWeights(self.name, self.file, "detector.backbone_file")

    def _fetch(self, rng: torch.Generator) -> None:
        """Take the pretrained weights, and draw the pyramid's. A network that cannot be saved is refused now."""
        pyramid = _Pyramid(self._timm_weights(), self.out_channels, pretrained=True)
        initialize_layers(pyramid, rng)
        shrink_normalised_weights(pyramid, torch.randn(1, 2, 64, 64, generator=generator(0), device="cpu"))
        self._recorded(pyramid)
        reach = _reach_of(pyramid)
        if reach > _LONGEST_REACH:
            log.warning("%s sees over %d pixels: its scores depend a little on the tile.", self.name, _LONGEST_REACH)
        self.reach = min(reach, _LONGEST_REACH)
        self.pyramid = pyramid

    def _thaw(self) -> None:
        """Become a network that can be trained further. This needs timm, and not the hub."""
        if isinstance(self.pyramid, FrozenModule):
            pyramid = _Pyramid(self._timm_weights(), self.out_channels, pretrained=False)
            if pyramid.load_state_dict(self.pyramid.named_weights(), strict=False).unexpected_keys:
                raise InputError(f"This timm builds {self.name} otherwise than the model has it. Use the timm it had.")
            self.pyramid = pyramid.to(self.pyramid.weights.device)

    def _freeze(self) -> None:
        device = next(self.pyramid.parameters()).device
        self.pyramid = self._recorded(self.pyramid.cpu()).to(device)

    def _recorded(self, pyramid: nn.Module) -> FrozenModule:
        with torch.device("cpu"), torch.no_grad():
            other_size = torch.linspace(-1, 1, 2 * 64 * 96).sin().view(1, 2, 64, 96)
            try:
                frozen = FrozenModule.of(pyramid, (2, 160, 224), any_size=True)
                frozen.require_same(pyramid, other_size)
            except Exception as error:  # tracing fails in more ways than torch documents
                raise InputError(
                    f"{self.name} cannot be recorded for images of every size ({first_line(error)}). Choose a "
                    "convolutional network, such as a ResNet or a ConvNeXt."
                ) from error
        return frozen


class _Pyramid(nn.Module):
    def __init__(self, weights: TimmWeights, width: int, pretrained: bool) -> None:
        super().__init__()
        self.normalisation = weights.normalisation() if pretrained else _Normalisation()  # a stored one brings its own
        self.stages = _stages(weights, pretrained)
        fine, middle, deep = self.stages.feature_info.channels()
        self.lateral_middle = SeededConv2d(middle, width, 1, gain=0.5)
        self.lateral_fine = SeededConv2d(fine, width, 1, gain=0.5)
        self.merge_middle = TopDown(deep, width, width)
        self.merge_fine = TopDown(width, width, width)
        self.eval()

    def forward(self, images: Tensor) -> Tensor:
        maps = self.stages(self.normalisation(images))
        fine, middle, deep = (each.movedim(3, 1) for each in maps) if has_channels_last(self.stages) else maps
        return self.merge_fine(self.merge_middle(deep, self.lateral_middle(middle)), self.lateral_fine(fine))


def _stages(weights: TimmWeights, pretrained: bool) -> Any:
    """Create the network from the detector's two planes to its last maps at each stride, without deeper layers."""
    strides = weights.create(pretrained=False, features_only=True).feature_info.reduction()
    if not set(_STRIDES) <= set(strides):
        raise InputError(
            f"{weights.name} has maps at the strides {sorted(set(strides))}, and a feature pyramid needs 4, 8 and 16. "
            "Choose another network, such as a ResNet or a ConvNeXt."
        )
    last_at = {stride: position for position, stride in enumerate(strides)}
    indices = [last_at[stride] for stride in _STRIDES]
    stages = weights.create(pretrained=pretrained, features_only=True, in_chans=2, out_indices=indices)
    _fix_unused(stages)
    return stages


def _fix_unused(stages: nn.Module) -> None:
    """Freeze the layers that some networks keep beyond the last map. DDP would wait for their gradients."""
    with torch.enable_grad():
        maps = stages.eval()(torch.zeros(1, 2, 64, 64, device="cpu"))
        torch.stack([each.sum() for each in maps]).sum().backward()
    for parameter in stages.parameters():
        parameter.requires_grad_(parameter.grad is not None)
        parameter.grad = None


def _reach_of(pyramid: nn.Module) -> int:
    """Measure the receptive field's radius by how far NaN spreads, rounded up to a multiple of 32 pixels."""
    side = _LONGEST_REACH + 64
    strip = torch.zeros(1, 2, 32, 2 * side + 32, device="cpu")
    strip[..., side : side + 32] = torch.nan
    with torch.no_grad():
        columns = 4 * pyramid(strip).isnan().flatten(0, 2).any(0).nonzero()
    reach = max(side - int(columns.min()), int(columns.max()) + 4 - side - 32)
    return 32 * math.ceil(reach / 32)


def shrink_normalised_weights(network: nn.Module, images: Tensor) -> None:
    """Scale each convolution before a batch norm down to ``FILTER_NORM``, and leave the network in evaluation mode.

    Before batch norm, the scale of a convolution's weights changes no output, but it divides the learning rate. Recipes
    leave it anywhere: in timm's ``resnet18.a1_in1k`` it is up to ten times that of He's initialisation, and at a usual
    rate such a network hardly learns.

    Its output for ``images`` stays the same. If it would not, as where a skip connection takes such a convolution's
    output too, no weight changes.
    """
    before = copy.deepcopy(network.eval().state_dict())
    with torch.no_grad():
        expected, pairs = _normalised_convolutions(network, images)
        for convolution, norm in pairs:
            factor = (FILTER_NORM / convolution.weight.flatten(1).square().sum(1).mean().sqrt()).clamp_max(1)
            convolution.weight.mul_(factor)
            norm.running_mean.mul_(factor)
            norm.running_var.add_(norm.eps).mul_(factor**2).sub_(norm.eps).clamp_min_(0)
        if not (network(images) - expected).abs().max() <= _TOLERANCE * expected.abs().max():
            network.load_state_dict(before)


def _normalised_convolutions(network: nn.Module, images: Tensor) -> tuple[Tensor, list[tuple[Any, Any]]]:
    """Return the network's output, and each convolution with the batch norm that takes its output."""
    calls: list[tuple[nn.Module, Tensor, Tensor]] = []  # each with its input and its output
    with ExitStack() as hooks:
        for layer in network.modules():
            is_convolution = isinstance(layer, nn.Conv2d) and layer.bias is None
            if is_convolution or (isinstance(layer, nn.BatchNorm2d) and layer.track_running_stats):
                hooks.enter_context(layer.register_forward_hook(lambda own, xs, out: calls.append((own, xs[0], out))))
        result = network(images)
    makers = {id(output): layer for layer, _, output in calls if isinstance(layer, nn.Conv2d)}
    norms = [(layer, x) for layer, x, _ in calls if isinstance(layer, nn.BatchNorm2d)]
    return result, [(makers[id(x)], norm) for norm, x in norms if id(x) in makers]
