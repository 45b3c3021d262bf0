"""Names and modules that are imported on first use."""

import importlib
import sys
from collections.abc import Callable, Mapping
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

ALIASES = "sartorch.aliases"


def imported_on_use(package: str, homes: Mapping[str, str]) -> Callable[[str], Any]:
    """A package's ``__getattr__``, which takes each of these names from its home, or is that module."""

    def get(name: str) -> Any:
        if name not in homes:
            raise AttributeError(f"module {package!r} has no attribute {name!r}")
        home = importlib.import_module(homes[name])
        return home if homes[name] == f"{package}.{name}" else getattr(home, name)

    return get


class _MovedModules:
    """An import hook that serves ``aliases.MODULES``. Python asks it only for modules that have no file."""

    def find_spec(self, name: str, *where: Any) -> ModuleSpec | None:
        is_moved = name.startswith("sartorch.") and name in importlib.import_module(ALIASES).MODULES
        return ModuleSpec(name, self) if is_moved else None  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        """Python's own empty module will do."""

    def exec_module(self, module: ModuleType) -> None:
        vars(module).update(importlib.import_module(ALIASES).MODULES[module.__name__])


def serve_moved_modules() -> None:
    """Keep the released paths of modules that have moved."""
    sys.meta_path.append(_MovedModules())
