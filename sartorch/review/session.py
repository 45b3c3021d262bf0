"""The state that all tabs of the page share: the classes and their keys, what can be undone, and the latest guess."""

import json
import threading
import unicodedata
from collections import Counter
from collections.abc import Callable, Iterable
from contextlib import suppress
from itertools import chain, count
from pathlib import Path
from typing import Any, NamedTuple

from sartorch.core.checks import check_int
from sartorch.data.names import canonical_labels, means_unlabelled
from sartorch.errors import InputError
from sartorch.io.atomic import write_file
from sartorch.io.receipts import RECEIPT_SUFFIX
from sartorch.io.tables import unescaped
from sartorch.io.text import name_key, tidy
from sartorch.review.answers import Cells
from sartorch.review.subject import Subject

_AHEAD = 12  # items that the page is given at once, so that it need not wait between keys
_NEIGHBOURS = 8
_LABELLED_NEIGHBOURS = 3
_SEARCHED = 40  # neighbours, for those with a label
_DOUBTFUL = 12
_ROUND = 5  # answers between two measurements of how much the suggestions change
_LONGEST_NAME = 100
_MOST_SLOTS = 30_000  # so that one fits in 16 bits


class _Done(NamedTuple):
    """What an action changed: each row's old and new answer, and the old slot of each class that it moved."""

    rows: dict[str, tuple[str, str]]
    slots: dict[str, int | None]


class _Learnt(NamedTuple):
    """The items' labels at one version of the table, and what follows from them."""

    version: int
    labels: list[str]
    guess: Any  #: as ``Subject.guess`` gives it


def _stamp(version: int, slots: Iterable[tuple[str, int]]) -> str:
    return f"{version}.{hash(frozenset(slots))}"


def _read_slots(path: Path) -> dict[str, int]:
    """Read the slots that the classes had when the page was last used. A missing or damaged file gives none."""
    with suppress(OSError, ValueError, AttributeError):
        stored = json.loads(path.read_bytes()).items()
        return {name: slot for name, slot in stored if type(slot) is int and 0 <= slot < _MOST_SLOTS}
    return {}


class Session:
    """Turns the page's actions into edits of the table, and the table into what the page shows.

    An action never waits for a guess. It comes with an id, so that it counts once if it is sent again.
    """

    def __init__(self, subject: Subject) -> None:
        self.subject = subject
        self._slots: dict[str, int] = {}  # a class keeps its slot, which is its key and its colour
        table = subject.answers.path.resolve()
        self._slots_file = table.with_name(f".{table.name}.keys{RECEIPT_SUFFIX}")
        self._kept_slots = _read_slots(self._slots_file)
        self._done: dict[str, _Done] = {}
        self._acting = threading.RLock()
        self._guessing = threading.Lock()
        self._learnt: _Learnt | None = None
        self._measured: tuple[int, list[int]] = (0, [])  # the count of labels then, and the slot suggested for each
        self._changes: list[tuple[int, float]] = []
        with self._guessing:
            self._learn()

    def version(self) -> str:
        """Return a value that changes whenever the answers or the classes do."""
        with self._acting:
            return _stamp(self.subject.answers.read()[0], self._slots.items())

    def checked(self, item: int) -> int:
        """Return the position of an item that the page names, and refuse it if there is none."""
        return check_int("The item", item, 0, len(self.subject.names) - 1)

    def add(self, name: str) -> dict[str, Any]:
        """Offer a class, and return its slot and its name as that will be spelt."""
        with self._acting:
            name = self._spelt(name, list(self._slots))
            self._offer([name])
            return {"name": name, "slot": self._slots[name]}

    def remove(self, name: str) -> None:
        """Stop offering a class. One that has labels comes back with the next guess."""
        with self._acting:
            self._slots.pop(name, None)

    def answer(self, action: str, item: int, label: str) -> None:
        """Give an item a class or, with an empty label, take its class away."""
        with self._acting:
            if action in self._done:
                return
            if label and label not in self._slots:
                raise InputError(f"The class {label} was renamed or removed in another tab. Answer again.")
            rows = self.subject.cells(self.checked(item), label)
            self._done[action] = _Done(self.subject.answers.edit(lambda cells: rows), {})
            self._keep_slots()

    def rename(self, action: str, old: str, name: str) -> str:
        """Rename a class in every row, or merge it into the class that has that name. Return the name as spelt."""
        with self._acting:
            name = self._spelt(name, [each for each in self._slots if each != old])
            if action in self._done:
                return name
            if old in self.subject.fixed:
                raise InputError(f"{old} has a meaning of its own, and keeps its name.")
            if old not in self._slots:
                raise InputError(f"The class {old} was renamed or removed in another tab.")

            def renamed(cells: Cells) -> Cells:
                spelling = self._spelling(cells)
                return {row: name for row, cell in cells.items() if spelling[cell] == old}

            slots = {name: self._slots.get(name), old: self._slots[old]}
            self._done[action] = _Done(self.subject.answers.edit(renamed), slots)
            self._slots.setdefault(name, self._slots.pop(old))
            self._keep_slots()
            return name

    def undo(self, action: str) -> int:
        """Take an action back, and return the number of rows that stay because they have changed since."""
        with self._acting:
            rows, slots = self._done.get(action, _Done({}, {}))
            restored = self.subject.answers.edit(
                lambda cells: {row: old for row, (old, new) in rows.items() if cells.get(row, "") == new}
            )
            self._done[action] = _Done({}, {})
            for name, slot in slots.items():
                self._slots.pop(name, None)
                if slot is not None and slot not in self._slots.values():
                    self._slots[name] = slot
            self._keep_slots()
            return len(rows) - len(restored)

    def state(self, skipped: list[int], shown: list[int]) -> dict[str, Any]:
        """Return all that the page shows, with the items to ask after ``shown``. ``skipped`` are not asked about."""
        passed, asked = (set(map(self.checked, items)) for items in (skipped, shown))
        with self._guessing:
            version, labels, guess = learnt = self._learn()
            given = Counter(labels)
            absent = {item for item, label in enumerate(labels) if not label and item in self.subject.optional}
            expected = Counter(label or suggested for label, suggested in zip(labels, guess.suggested, strict=True))
            examples = dict(zip(reversed(labels), range(len(labels) - 1, -1, -1), strict=True))
            with self._acting:
                slots = sorted(self._slots.items(), key=lambda pair: pair[1])
            doubtful = [item for item in guess.doubtful(_DOUBTFUL + len(passed)) if item not in passed]
            return {
                "version": _stamp(version, slots),
                "total": len(labels) - len(absent),
                "labelled": len(labels) - given[""],
                "classes": [
                    {"name": n, "slot": slot, "count": given[n], "expected": expected[n], "example": examples.get(n)}
                    for n, slot in slots
                ],
                "shown": [self._describe(item, learnt) for item in asked],
                "next": [self._describe(item, learnt) for item in guess.next(_AHEAD, passed | asked | absent)],
                "doubtful": [
                    {"id": item, "label": labels[item], "suggested": guess.suggested[item]}
                    for item in doubtful[:_DOUBTFUL]
                ],
                "changes": list(self._changes),
            }

    def item(self, item: int) -> dict[str, Any]:
        """Describe one item as ``state`` does."""
        with self._guessing:
            return self._describe(self.checked(item), self._learn())

    def marks(self) -> list[int]:
        """Return for each item one more than its class's slot, negated if that is only suggested; 0 if it has none."""
        with self._guessing:
            _, labels, guess = self._learn()
            slot = self._slot_of()
            pairs = zip(labels, guess.suggested, strict=True)
            return [slot(label) + 1 if label else -slot(suggested) - 1 for label, suggested in pairs]

    def _describe(self, item: int, learnt: _Learnt) -> dict[str, Any]:
        _, labels, guess = learnt
        near = guess.neighbours(item, _SEARCHED)
        # The nearest with a label are shown even if they lie further off, since they are the ones to compare with.
        labelled = [other for other in near if labels[other]][:_LABELLED_NEIGHBOURS]
        chosen = list(dict.fromkeys([*labelled, *near]))[:_NEIGHBOURS]
        return {
            "id": item,
            **self.subject.describe(item),
            "label": labels[item],
            "suggested": guess.suggested[item],
            "score": guess.scores[item],
            "neighbours": [{"id": other, "label": labels[other]} for other in near if other in chosen],
        }

    def _learn(self) -> _Learnt:
        """Return the guess for the table as it is now, which is made anew only if the table has changed."""
        with self._acting:
            version, cells = self.subject.answers.read()
            spelling = self._spelling(cells)
            self._offer([*self.subject.classes, *sorted(set(spelling.values()) - {""})])
        if not self._learnt or self._learnt.version != version or len(self._learnt.labels) != len(self.subject.names):
            labels = [spelling[cells.get(name, "")] for name in self.subject.names]
            self._learnt = _Learnt(version, labels, self.subject.guess(labels))
            self._measure_change(self._learnt)
        return self._learnt

    def _measure_change(self, learnt: _Learnt) -> None:
        """After every few answers, note the share of the unlabelled items whose suggested class they changed."""
        unlabelled = [item for item, label in enumerate(learnt.labels) if not label]
        labelled = len(learnt.labels) - len(unlabelled)
        labelled_then, then = self._measured
        if then and labelled_then < labelled < labelled_then + _ROUND:
            return
        now = list(map(self._slot_of(), learnt.guess.suggested))
        self._changes = [change for change in self._changes if change[0] <= labelled]
        if then and unlabelled and labelled > labelled_then:
            self._changes.append((labelled, sum(now[item] != then[item] for item in unlabelled) / len(unlabelled)))
        self._measured = labelled, now

    def _slot_of(self) -> Callable[[str], int]:
        with self._acting:
            slots = dict(self._slots)
        return lambda name: slots.get(name, -1)

    def _offer(self, names: list[str]) -> None:
        """Give each new class the slot that it had before, or else the first that is free."""
        for name in sorted(names, key=lambda name: name not in self._kept_slots):
            if name not in self._slots:
                wanted = chain([self._kept_slots.get(name, 0)], count())
                self._slots[name] = next(slot for slot in wanted if slot not in self._slots.values())

    def _keep_slots(self) -> None:
        """Save the slots for the next start. An answer does not fail for want of that."""
        if self._slots != self._kept_slots:
            with suppress(InputError):
                write_file(self._slots_file, json.dumps(self._slots).encode())
                self._kept_slots = dict(self._slots)

    def _spelling(self, cells: Cells) -> dict[str, str]:
        """Map each answer to its class. As in training, names that differ in case or separators alone are one."""
        known = {name_key(name): name for name in [*self._slots, *self.subject.classes]}
        spelling = canonical_labels({"", *cells.values()}, list(known.values()))
        return {cell: "" if means_unlabelled([name]) else name for cell, name in spelling.items()}

    def _spelt(self, typed: str, known: list[str]) -> str:
        """Return a typed name as the table will give it back, and refuse one that it cannot."""
        name = unescaped(tidy(typed.replace("\ufeff", "")))
        if any(unicodedata.category(character) in ("Cc", "Cs") for character in name) or len(name) > _LONGEST_NAME:
            raise InputError(f"A class's name is one line of at most {_LONGEST_NAME} characters.")
        name = self.subject.spelt(canonical_labels([name], [*known, *self.subject.classes])[name])
        if not name_key(name) or means_unlabelled([name]):
            raise InputError(f"{typed!r} would be read as no label. Choose another name.")
        self.subject.answers.require_storable(name)
        return name
