"""Models with parts of the user's own: importing their classes, or else holding a network as data."""

import copy
import importlib
import importlib.util
import sys
from collections.abc import Callable, Collection, Iterable
from pathlib import Path
from types import ModuleType
from typing import TypeVar

from torch import nn

from sartorch.classify.network import Network
from sartorch.errors import InputError, first_line
from sartorch.nn.frozen import FrozenModule

M = TypeVar("M", bound=nn.Module)

OwnClasses = Collection[type[nn.Module]]  #: of the user's steps, detectors and networks, which a model file may name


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
        try:
            network.module = FrozenModule.of(network.module.cpu().float(), network.input_shape()).to(
                network.fitted_input
            )
        except Exception as error:  # tracing fails in more ways than torch documents
            cause = first_line(error)
            raise InputError(
                f"The network {type(network.module).__name__} cannot be recorded ({cause}). Write it so that "
                "TorchScript compiles it, and keep each of its constructor's arguments in the attribute of that name."
            ) from error
    return model
