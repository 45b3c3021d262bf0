"""What the page needs of the things that it asks about. Each is an item, and is known by its position."""

from collections.abc import Collection, Sequence
from typing import Any, Protocol

from torch import Tensor

from sartorch.review.answers import Answers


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

    #: The page's ``title``, whether its button ``updates`` a model, and the ``view``: a script in ``static/`` that
    #: draws an item and the overview, and is given any further entries.
    about: dict[str, Any]
    names: list[str]  #: each item's row in ``answers``
    classes: list[str]  #: those that are on offer before any answer
    answers: Answers

    def cells(self, item: int, label: str) -> dict[str, str]:
        """Return what an answer for this item puts into the table, by the name of the row."""

    def guess(self, labels: list[str]) -> Guess:
        """Learn from one label an item, which is empty where there is none."""

    def facts(self, item: int) -> list[str]:
        """Return what is known of an item, in a few words each."""

    def picture(self, item: int, stretch: str) -> Any:
        """Return an item as a Pillow image."""

    def places(self) -> Tensor:
        """Return where the items lie in the overview, as ``[N, 2]`` from 0 to 1."""

    def lesson(self) -> dict[str, Any]:
        """Return the arguments of ``trainer.learn`` but for its folder, as JSON values."""
