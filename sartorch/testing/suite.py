"""Running a suite of checks, with no need of pytest."""

import re
import tempfile
import warnings
from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from sartorch.core.component import Component
from sartorch.errors import InputError
from sartorch.io import load, save


def run_checks(title: str, checks: Sequence[Callable[..., None]], skip: Collection[str], *arguments: Any) -> None:
    """Call each check with the ``arguments``. Those that fail are raised together, each with what it asks for."""
    names = [check.__name__ for check in checks]
    if unknown := sorted(set(skip) - set(names)):
        raise InputError(f"There is no check {unknown[0]!r}. Choose from {', '.join(names)}.")
    failures = {}
    for check in (each for each in checks if each.__name__ not in skip):
        try:
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", message=".*torch.jit.*")  # deprecated, and still what users deploy
                check(*arguments)
        except Exception as error:  # whatever it is, the other checks still tell their part
            message = f"{type(error).__name__}: {str(error).strip()[:500]}"
            failures[f"- {check.__name__}: {check.__doc__}\n  {message}"] = error
    if failures:
        heading = f"{title} fails {len(failures)} of {len(checks)} checks:"
        raise AssertionError("\n".join([heading, *failures])) from next(iter(failures.values()))


def require(condition: object, fault: str) -> None:
    """Raise ``AssertionError`` unless the condition holds. Python may leave an ``assert`` out."""
    if not condition:
        raise AssertionError(fault)


@contextmanager
def raises(kind: type[Exception], pattern: str = "") -> Iterator[None]:
    """Require the block to raise this kind of error, with a message that has the pattern in it."""
    try:
        yield
    except kind as error:
        require(re.search(pattern, str(error)), f"The message lacks {pattern!r}: {error}")
    else:
        raise AssertionError(f"No {kind.__name__} was raised.")


def reloaded(model: Component) -> Any:
    """Save the model to a temporary file, and load it again."""
    own = {type(part) for part in model.modules() if not type(part).__module__.startswith("sartorch.")}
    with tempfile.TemporaryDirectory() as folder:
        save(model, Path(folder) / "model.safetensors")
        return load(Path(folder) / "model.safetensors", steps=own)
