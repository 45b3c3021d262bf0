"""What the page needs of the things that it asks about. Each is an item, and is known by its position."""

from collections.abc import Callable, Collection, Sequence
from typing import Any, Protocol

from torch import Tensor

from sartorch.review.answers import Answers

Call = tuple[Callable[..., Any], dict[str, type]]  #: a function for the page, and the types of its arguments


class Guess(Protocol):
    """What the answers so far say of all the items."""

    @property
    def suggested(self) -> list[str]:
        """Each item's likeliest class; empty while there is none."""

    @property
    def scores(self) -> list[float]:
        """The probability of each item's likeliest class."""

    def next(self, n: int, skipped: Collection[int]) -> Sequence[int]:
        """Return the items to ask about, the most useful first."""

    def neighbours(self, index: int, n: int) -> Sequence[int]:
        """Return the items that are most like this one."""

    def doubtful(self, n: int) -> Sequence[int]:
        """Return the items whose answer looks wrong, the worst first."""


class Subject(Protocol):
    """The items, their pictures, and the table that takes the answers."""

    #: The page's ``title``, whether its button ``updates`` a model or else ``trains`` one, and the ``view``: a script
    #: in ``static/`` that draws an item and the overview, and is given any further entries.
    about: dict[str, Any]
    names: list[str]  #: each item's row in ``answers``
    classes: list[str]  #: those that are on offer before any answer
    fixed: Collection[str]  #: the classes that cannot be renamed
    optional: set[int]  #: the items that count only while they have an answer, and are never asked about
    answers: Answers
    calls: dict[str, Call]  #: the view's own, by their names
    pictures: dict[str, Callable[..., Any]]  #: by their routes, the functions that give a Pillow image

    def spelt(self, name: str) -> str:
        """Return a class's name as the table would give it back; empty if it would be read as no answer."""

    def cells(self, item: int, label: str) -> dict[str, str]:
        """Return what an answer for this item puts into the table, by the name of the row."""

    def guess(self, labels: list[str]) -> Guess:
        """Learn from one label an item, which is empty where there is none."""

    def describe(self, item: int) -> dict[str, Any]:
        """Return an item's ``name``, its ``facts`` in a few words each, and whatever else the view needs."""

    def places(self) -> Tensor:
        """Return where the items lie in the overview, as a row of numbers for each."""

    def lesson(self) -> dict[str, Any]:
        """Return the arguments of ``trainer.learn`` but for its folder, as JSON values."""

    def close(self) -> None:
        """Close the files that are open."""
