"""What the page needs of the things that it asks about. Each is an item, and is known by its position."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection
from typing import Any

from torch import Tensor

from sartorch.io.models.own_code import OwnClasses
from sartorch.review.answers import Answers


class Subject(ABC):
    """The items, their pictures, and the table that takes the answers. The arguments are those of ``label``."""

    #: The page's ``title``, whether its button ``updates`` a model or else ``trains`` one, and the ``view``: a script
    #: in ``static/`` that draws an item and the overview, and is given any further entries.
    about: dict[str, Any]
    names: list[str]  #: each item's row in ``answers``
    classes: list[str]  #: those that are on offer before any answer
    fixed: Collection[str] = ()  #: the classes that cannot be renamed
    answers: Answers
    pictures: dict[str, Callable[..., Any]]  #: by their routes, the functions that give a Pillow image
    training_arguments: dict[str, Any] | None  #: those of ``training.learn`` but for its folder, as JSON values

    def __init__(
        self,
        band: int | str | None = None,
        scale: str = "auto",
        device: str = "auto",
        encoding: str | None = None,
        steps: OwnClasses = (),
    ) -> None:
        self.band, self.scale, self.device, self.encoding, self.steps = band, scale, device, encoding, steps
        self.optional: set[int] = set()  #: the items that count only while they have an answer, and are not asked about
        self.calls: dict[str, Callable[..., Any]] = {}  #: the functions that the view calls, by their names

    def update_of(self, model: str) -> dict[str, Any]:
        """Return the arguments with which ``sartorch.update`` teaches a model the answers."""
        return {"model": model} | {name: getattr(self, name) for name in ("band", "scale", "device", "encoding")}

    def spelt(self, name: str) -> str:
        """Return a class's name as the table would give it back; empty if it would be read as no answer."""
        return name

    def cells(self, item: int, label: str) -> dict[str, str]:
        """Return what an answer for this item puts into the table, by the name of the row."""
        return {self.names[item]: label}

    @abstractmethod
    def guess(self, labels: list[str]) -> Any:
        """Learn from one label an item, which is empty where there is none.

        The result has ``suggested``, ``scores``, ``next``, ``neighbours`` and ``doubtful``, as ``active.Guess`` does.
        """

    @abstractmethod
    def describe(self, item: int) -> dict[str, Any]:
        """Return an item's ``name``, its ``facts`` in a few words each, and whatever else the view needs."""

    @abstractmethod
    def places(self) -> Tensor:
        """Return where the items lie in the overview, as a row of numbers for each."""

    def close(self) -> None:  # noqa: B027
        """Close any files that stay open between requests."""
