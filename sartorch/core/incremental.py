"""Steps that learn batch by batch, in memory that does not grow with the number of batches."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import reduce
from typing import Any, Self

import torch
from torch import Tensor

from sartorch.core.batches import joined_batches, require_one_size
from sartorch.core.checks import as_tensor, classes_of, encode_labels, labels_or_none, one_for_each
from sartorch.core.runtime import distributed
from sartorch.core.runtime.precision import full_precision, without_autocast
from sartorch.core.step import Step
from sartorch.core.streams import Batch, Stream, as_stream, is_stream
from sartorch.errors import InputError

_MOST_KEPT = 1 << 22  # values that a fit on a tensor keeps, for a partial_fit that may never come


@dataclass
class Seen:
    """What a step keeps of its training samples, so that it can go on learning. No model file holds it."""

    like: Tensor | None = None  #: an empty batch of them
    count: int = 0
    classes: list[Any] = field(default_factory=list)
    sums: Any = None  #: what ``_summed`` gave for most of them, joined
    held: list[Tensor] = field(default_factory=list)  #: the batches that are not yet in those sums
    labels: list[Any] = field(default_factory=list)  #: of the held samples, if the step uses labels


class Incremental(Step):
    """Base of the steps that learn from a stream of batches, and that have ``partial_fit``.

    A subclass writes ``_summed``, which gives a named tuple with a method ``joined``, and ``_solve``. While the samples
    take less room than their sums would, they are held as they are, and ``_fit`` gets them all.
    """

    __jit_ignored_attributes__ = ["_seen"]

    needs_fit = True
    _sums_over_processes = False  # under torch.distributed
    _is_disposable = False  # only its output is wanted, so it may leave out what a report or `partial_fit` would need

    def __init__(self) -> None:
        super().__init__()
        self._seen = Seen()

    @without_autocast()
    def partial_fit(self, x: Any, y: Any = None) -> Self:
        """Add a batch to the samples seen so far, and return the step, fitted as by one ``fit`` on them all.

        Each call solves anew, so one ``fit`` on a ``DataLoader`` is faster. The step stays unfitted until it has seen
        two samples, and two classes if it needs labels.

        Args:
            x: Samples ``[N, ...]``, or a ``DataLoader`` of more.
            y: A label for each, for the steps that use them. A batch need not hold every class.
        """
        if self.is_fitted() and self._seen.like is None:
            self._seen = self._resumed()
        if is_stream(x):
            self._add(as_stream(x, y))
        elif len(x := as_tensor(x)):
            self._add([Batch(x, None if y is None or not self.supervised else labels_or_none(y, len(x)))])
        if self._seen.count > 1 and (len(self._seen.classes) > 1 or not self.supervised):
            self._conclude()
        return self

    def _summed(self, x: Tensor, y: Tensor, classes: list[Any]) -> Any:
        """Return all that ``_solve`` needs to know of these samples. ``y`` holds positions among the ``classes``."""
        raise NotImplementedError

    def _solve(self, sums: Any, like: Tensor) -> None:
        """Set the buffers from the sums of samples with the shape and the type of those in ``like``."""
        raise NotImplementedError

    def _rows_to_hold(self, like: Tensor, classes: int) -> int:
        """Return how many samples like these are held before they are summed."""
        return 0

    def _resumed(self) -> Seen:
        """Return what was seen, for a fitted step whose buffers tell that."""
        raise InputError(
            f"{self.title} cannot go on learning: neither a model file nor a fit on a large tensor keeps the sums that "
            "it needs. Fit it on a DataLoader, or call partial_fit from the first batch on."
        )

    def _fit(self, x: Tensor, y: Tensor, azimuth: Tensor | None) -> Tensor | None:
        sums = self._of_all_processes(self._own_sums(x, y, self._seen.classes), x.device)
        self._solve(sums, x)
        if _size_of(sums) <= _MOST_KEPT:
            self._seen = Seen(_empty_like(x), len(x), self._seen.classes, sums)
        return None

    def _training_data(self, x: Any, y: Any, azimuth: Any) -> tuple[Tensor, Tensor, Tensor | None]:
        """Check the data of a ``fit``, and forget all else but its classes, of which ``_fit`` gets only positions."""
        x, labels, azimuth = super()._training_data(x, y, azimuth)
        self._seen = Seen(classes=classes_of(one_for_each(y, len(x), "label")) if self.supervised else [])
        return x, labels, azimuth

    def _learn(self, x: Tensor, y: Tensor, azimuth: Tensor | None) -> Tensor | None:
        out = super()._learn(x, y, azimuth)
        classes = self._seen.classes
        if self._seen.like is None and x.numel() <= _MOST_KEPT and not (self._is_distributed() or self._is_disposable):
            labels = [classes[position] for position in y.tolist()] if classes else []
            self._seen = Seen(_empty_like(x), len(x), classes, None, [x.clone()], labels)
        return out

    def _restore(self) -> None:
        self._seen = Seen()

    def _fit_stream(self, stream: Stream) -> None:
        self._forget()
        self._add(stream)
        self._conclude()

    def _forget(self) -> None:
        self._seen = Seen()
        self.fitted_input = self.fitted_input.new_empty(0)

    def _add(self, batches: Iterable[Batch]) -> None:
        """Hold the batches, and sum them up whenever too many are held. Processes join their sums once, at the end."""
        seen = self._seen
        earlier = None  # the sums of all processes
        if self._is_distributed():
            earlier, seen.sums = seen.sums, None
        waiting = sum(map(len, seen.held))
        for batch in batches:
            x = self._admitted(batch)
            waiting += len(x)
            if self._is_distributed() or waiting > self._rows_to_hold(x, len(seen.classes)):
                seen.held.append(x)
                self._sum_held()
                waiting = 0
            else:
                seen.held.append(x.clone())  # a loader may fill the same memory again
        if self._is_distributed() and seen.like is not None:
            more = self._of_all_processes(seen.sums, seen.like.device)
            seen.sums = more if earlier is None else earlier.joined(more)
            seen.classes = seen.sums.classes if self.supervised else []

    def _conformed(self, batch: Batch) -> Tensor:
        """Check a batch's samples, and return them with the shape and the type of those before."""
        x = self._training_samples(joined_batches(batch.pieces()))
        like = self._seen.like
        if like is None:
            return x
        if {x.dim(), like.dim()} == {3, 4}:  # a single channel may come with its axis or without
            x = x[:, None] if x.dim() == 3 else x.squeeze(1)
        require_one_size(like.shape, x.shape)
        return x.to(self.fitted_input if self.is_fitted() else like)

    def _admitted(self, batch: Batch) -> Tensor:
        """Count a batch and note its labels, and return its samples."""
        seen = self._seen
        x = self._conformed(batch)
        if self.supervised:
            if batch.y is None or None in batch.y:
                raise InputError(f"{self.title} got samples without a label. Give a label for each, as (x, y).")
            seen.classes = classes_of(seen.classes + batch.y)
            seen.labels += batch.y
        seen.like = _empty_like(x)
        seen.count += len(x)
        return x

    def _held(self) -> tuple[Tensor, Tensor, list[Any]]:
        """Return the held samples as one batch, with their labels' positions among their own classes, and those."""
        seen = self._seen
        x = joined_batches([batch.to(seen.like) for batch in seen.held])  # the step may have moved since
        y, classes = encode_labels(seen.labels, len(seen.labels), x.device)
        return x, y.long(), classes

    def _sum_held(self) -> None:
        seen = self._seen
        x, y, classes = self._held()
        with full_precision(x.device):
            more = self._own_sums(x, y, classes)
            if more is not None:
                seen.sums = more if seen.sums is None else _moved(seen.sums, x.device).joined(more)
        seen.held, seen.labels = [], []

    def _conclude(self) -> None:
        """Set the buffers from all that was seen."""
        seen = self._seen
        assert seen.like is not None
        self._check_classes(seen.classes)
        if seen.sums is not None and seen.held:
            self._sum_held()
        if seen.sums is None:
            x, y, _ = self._held()
            self._learn(x, y, None)
            return
        with torch.no_grad(), full_precision(seen.like.device):
            self._solve(seen.sums, seen.like)
        self._mark_fitted(seen.like)

    def _is_distributed(self) -> bool:
        return self._sums_over_processes and distributed.place().processes > 1

    def _own_sums(self, x: Tensor, y: Tensor, classes: list[Any]) -> Any:
        """Return the sums of this process's share of the samples, or None if it has no share."""
        if self._is_distributed():
            x, y = distributed.own_share(x), distributed.own_share(y)
        return self._summed(x, y, classes) if len(x) else None

    def _of_all_processes(self, sums: Any, device: torch.device) -> Any:
        if not self._is_distributed():
            return sums
        each = distributed.from_all(_moved(sums, torch.device("cpu")))
        return _moved(reduce(lambda first, second: first.joined(second), filter(None, each)), device)


def _empty_like(x: Tensor) -> Tensor:
    return x.new_empty(0, *x.shape[1:])


def _size_of(sums: Any) -> int:
    return sum(map(_size_of, sums)) if isinstance(sums, tuple) else sums.numel() if isinstance(sums, Tensor) else 0


def _moved(sums: Any, device: torch.device) -> Any:
    if isinstance(sums, tuple):
        return type(sums)(*(_moved(each, device) for each in sums))
    return sums.to(device) if isinstance(sums, Tensor) else sums
