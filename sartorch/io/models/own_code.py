"""Models with parts of the user's own: importing their classes, or else holding a network as data."""

import copy
import importlib
import importlib.util
import inspect
import sys
from collections.abc import Callable, Collection, Iterable, Mapping
from pathlib import Path
from types import ModuleType
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor, fx, nn

from sartorch.classify.network import Network
from sartorch.core.origin import bytes_of, without_addresses
from sartorch.core.runtime.devices import generator
from sartorch.errors import InputError, first_line
from sartorch.nn.frozen import FrozenModule

M = TypeVar("M", bound=nn.Module)

OwnClasses = Collection[type[nn.Module]]  #: of the user's steps, detectors and networks, which a model file may name

_NOT_STATE = ("training", "notes", "fingerprints", "chunk_size", "_modules")  # they change no output, or are children


def classes_in(modules: Iterable[str]) -> list[type[nn.Module]]:
    """Import the user's modules, each by its name or its ``.py`` file, and return their torch modules' classes."""
    members = [member for name in modules for member in vars(_module(name)).values()]
    classes = [each for each in members if isinstance(each, type) and issubclass(each, nn.Module)]
    return [kind for kind in classes if kind.__module__.partition(".")[0] not in ("sartorch", "torch")]


def search_in(folder: Path) -> None:
    """Let Python find modules there, after all that is installed."""
    if (place := str(folder.absolute())) not in sys.path:
        sys.path.append(place)
    importlib.invalidate_caches()


def _module(name: str) -> ModuleType:
    file = Path(name).expanduser()
    is_file = file.suffix == ".py"
    search_in(file.parent if is_file else Path.cwd())
    try:
        module = importlib.import_module(file.stem if is_file else name)
    except (ImportError, TypeError, ValueError) as error:
        raise InputError(
            f"Cannot import {name}: {error}. Give its .py file, or run the command in its folder."
        ) from error
    if is_file and Path(module.__file__ or "").resolve() != file.resolve():
        raise InputError(f"Cannot import {name}: another module is called {file.stem} too. Rename the file.")
    return module


def with_frozen_networks(model: M, must_freeze: Callable[[nn.Module], bool]) -> M:
    """Return the model, or a copy in which each ``Network``'s module that ``must_freeze`` is held as data."""
    names = [name for name, part in model.named_modules() if isinstance(part, Network) and must_freeze(part.module)]
    model = copy.deepcopy(model) if names else model
    for name in names:
        network = model.get_submodule(name)
        assert isinstance(network, Network)
        module, shape = network.module.cpu().float(), network.input_shape()
        try:
            frozen = FrozenModule.of(module, shape)
            frozen.require_same(module, torch.rand(2, *shape, generator=generator(0), device="cpu"))
        except Exception as error:  # tracing fails in more ways than torch documents
            raise InputError(
                f"The network {type(module).__name__} cannot be recorded ({first_line(error)}). Write it so that "
                "TorchScript compiles it. Keep each of its constructor's arguments in the attribute of that name, and "
                "each tensor as a parameter or a buffer."
            ) from error
        network.module = frozen.to(network.fitted_input)
    return model


def is_own(module: nn.Module) -> bool:
    """Return whether a module's class is the user's."""
    return type(module).__module__.partition(".")[0] not in ("sartorch", "torch", "torchvision", "timm")


def first_loss(module: nn.Module, twin: nn.Module, in_own: bool = False) -> str | None:
    """Name the first attribute of the user's modules that differs in ``twin``, which is rebuilt as a file is."""
    if isinstance(module, fx.GraphModule):  # a recorded network, which is made from its buffers
        return None
    name = type(module).__name__
    in_own = is_own(module) or (in_own and not type(module).__module__.startswith("sartorch."))
    if in_own:
        theirs = _state(twin)
        for attribute, value in _state(module).items():
            if attribute not in theirs or not _is_same(value, theirs[attribute]):
                return f"{name}.{attribute}"
    for attribute, child in module.named_children():
        other = twin._modules.get(attribute)
        if type(child) is getattr(other, "cls_to_become", None):  # a lazy layer, until its first input
            continue
        if other is None or type(other).__name__ != type(child).__name__:
            return f"{name}.{attribute}"
        if loss := first_loss(child, other, in_own):
            return loss
    return None


def _state(module: nn.Module) -> dict[str, Any]:
    """Return a module's buffers and plain attributes."""
    ignored = {*_NOT_STATE, "_parameters", "_buffers", *getattr(module, "__jit_ignored_attributes__", ())}
    return {name: value for name, value in vars(module).items() if name not in ignored} | module._buffers


def _is_same(first: Any, second: Any) -> bool:
    """Compare two values by their content. A list may stand for a tuple, as it does in a model file."""
    if first is second:
        return True
    if isinstance(first, list | tuple) and isinstance(second, list | tuple):
        return len(first) == len(second) and all(map(_is_same, first, second))
    if isinstance(first, nn.Module) and isinstance(second, nn.Module):
        return first_loss(first, second, in_own=True) is None and _is_same(first.state_dict(), second.state_dict())
    if type(first) is not type(second):
        return False
    if isinstance(first, Tensor):
        return first.shape == second.shape and bytes_of(first) == bytes_of(second)
    if isinstance(first, np.ndarray):
        return first.shape == second.shape and first.tobytes() == second.tobytes()
    if isinstance(first, Mapping):  # by its values alone, since torch gives each hook a new number
        return _is_same(list(first.values()), list(second.values()))
    if inspect.isroutine(first):
        return first.__qualname__ == second.__qualname__
    if getattr(first, "__dict__", None) or getattr(second, "__dict__", None):
        return _is_same(vars(first), vars(second))
    if isinstance(first, set):
        return first == second
    return without_addresses(repr(first)) == without_addresses(repr(second))
