"""Streams of batches, as a ``DataLoader`` or a generator gives them, with the labels and azimuths that they carry."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence, Sized
from functools import partial
from typing import Any, NamedTuple, cast

from torch import Tensor
from torch.utils.data import DataLoader, Dataset, IterableDataset

from sartorch.core.batches import Samples, as_samples, class_names, column, joined_batches, named, read_for, samples_at
from sartorch.core.checks import labels_or_none
from sartorch.errors import InputError

#: The keys under which a batch that is a dict may hold each field of a ``Batch``.
_KEYS = {
    "x": ("x", "image", "images", "chip", "chips", "input", "inputs", "pixel_values", "features"),
    "y": ("y", "label", "labels", "target", "targets"),
    "azimuth": ("azimuth", "azimuths"),
    "groups": ("group", "groups"),
}
_NO_BATCHES = "Got no batches. Give a loader with samples, or an iterator that is not yet used up."
NO_LABEL = "No chip has a label. Label those that `sartorch suggest` lists, or use `sartorch label`."


class Batch(NamedTuple):
    """Samples, with a list of each kind of value that came with them. A label is None where a sample has none."""

    x: Samples
    y: list[Any] | None = None
    azimuth: list[Any] | None = None
    groups: list[Any] | None = None

    def at(self, positions: list[int]) -> "Batch":
        """Return the batch of these samples alone."""
        columns = self.y, self.azimuth, self.groups
        return Batch(samples_at(self.x, positions), *(each and [each[at] for at in positions] for each in columns))

    def labelled(self) -> "Batch":
        """Return the batch without its samples whose label is None."""
        if self.y is None or None not in self.y:
            return self
        return self.at([index for index, label in enumerate(self.y) if label is not None])

    def pieces(self) -> list[Tensor]:
        """Return the samples as tensors ``[n, ...]``."""
        return [self.x] if isinstance(self.x, Tensor) else [sample[None] for sample in self.x]


class Stream:
    """Batches that are read anew in each pass.

    Args:
        read: Starts a pass.
        repeats: More than one pass can be made.
        if_empty: The error's message for a pass without samples.
    """

    def __init__(self, read: Callable[[], Iterable[Batch]], repeats: bool, if_empty: str = _NO_BATCHES) -> None:
        self.read = read
        self.repeats = repeats
        self.if_empty = if_empty
        self._count: int | None = None

    def __iter__(self) -> Iterator[Batch]:
        count = 0
        for batch in self.read():
            count += len(batch.x)
            if len(batch.x):
                yield batch
        if self._count not in (None, count):
            raise InputError(
                f"The batches held {self._count} samples in one pass, and {count} in the next. Give iter(loader), "
                "which is read only once."
            )
        if count == 0:
            raise InputError(self.if_empty)
        self._count = count

    def count(self) -> int:
        """Return the number of samples, which takes a pass unless one has been made."""
        return self._count or sum(len(batch.x) for batch in self)

    def through(self, change: Callable[[Batch], Batch]) -> "Stream":
        """Return the stream of the changed batches."""
        return Stream(lambda: map(change, self), self.repeats)

    def labelled(self) -> "Stream":
        """Return the stream without its samples whose label is None."""
        return Stream(lambda: map(Batch.labelled, self), self.repeats, NO_LABEL)

    def every(self, stride: int) -> "Stream":
        """Return the stream of one sample in ``stride``, from the first on."""

        def read() -> Iterator[Batch]:
            count = 0
            for batch in self:
                if positions := list(range(-count % stride, len(batch.x), stride)):
                    yield batch.at(positions)
                count += len(batch.x)

        return Stream(read, self.repeats)

    def gathered(self, mixed_sizes: bool = False) -> Batch:
        """Return all of one pass as one batch. Its samples are a list only if they have ``mixed_sizes``."""
        # The copies free a worker's shared memory, each piece of which is an open file.
        parts = [batch._replace(x=[piece.clone() for piece in batch.pieces()]) for batch in self]
        pieces, *values = ([item for each in field for item in each or []] for field in zip(*parts, strict=True))
        y, azimuth, groups = (each or None for each in values)
        if mixed_sizes and len({piece.shape[1:] for piece in pieces}) > 1:
            return Batch([sample for piece in pieces for sample in piece], y, azimuth, groups)
        return Batch(joined_batches(pieces), y, azimuth, groups)


def is_stream(value: Any) -> bool:
    """Tell whether the value gives batches: it can be iterated over, and is neither indexed nor a ``Dataset``."""
    return isinstance(value, Iterable) and not isinstance(value, Dataset) and not hasattr(value, "__getitem__")


def as_stream(batches: Any, y: Any = None, azimuth: Any = None, groups: Any = None, *, model: Any = None) -> Stream:
    """Return a user's batches as a stream.

    Args:
        batches: A ``DataLoader``, or any other iterable of batches.
        y: A label for each item of a ``DataLoader``'s data set, in place of those in its batches.
        azimuth: Likewise. By default the data set's own are used, if it lists them as a chip set does.
        groups: Likewise.
        model: A chip set is read in the bands and on the scale of this one.
    """
    given = _without_none({"y": y, "azimuth": azimuth, "groups": groups})
    dataset = batches.dataset if isinstance(batches, DataLoader) else None
    names = class_names(dataset)
    if type(batches) is DataLoader and batches.batch_sampler is not None and not isinstance(dataset, IterableDataset):
        dataset = dataset if model is None else read_for(model, dataset)
        listed = _without_none({name: column(dataset, name) for name in ("azimuth", "groups")})
        listed |= {name: _listed(name, values, len(cast(Sized, dataset))) for name, values in given.items()}
        if listed or dataset is not batches.dataset:
            return Stream(partial(_with_columns, batches, dataset, listed, set(given)), repeats=True)
    elif given:
        raise InputError(
            "Labels, azimuths and groups cannot be matched to these batches, whose order is not known. Put them into "
            "the batches, as (x, y, azimuth) or as a dict."
        )
    return Stream(partial(_parsed, batches, names), repeats=not isinstance(batches, Iterator))


def _with_columns(loader: DataLoader, dataset: Any, columns: dict[str, list[Any]], given: set[str]) -> Iterator[Batch]:
    """Make one pass as the loader would, and add to each batch its values from the data set's ``columns``.

    The batches' order is drawn beforehand, so that it is known. Only ``given`` columns replace a batch's own values.
    """
    order = [list(indices) for indices in loader.batch_sampler or []]
    settings = ("num_workers", "collate_fn", "timeout", "worker_init_fn", "multiprocessing_context", "generator")
    in_order = DataLoader(dataset, batch_sampler=order, **{name: getattr(loader, name) for name in settings})
    for batch, indices in zip(_parsed(in_order, class_names(dataset)), order, strict=True):
        for name, values in columns.items():
            if name in given or getattr(batch, name) is None:
                batch = batch._replace(**{name: _listed(name, [values[index] for index in indices], len(batch.x))})
        yield batch


def _parsed(batches: Iterable[Any], names: list[str] | None) -> Iterator[Batch]:
    """Check each batch, and give numbered labels their ``names``."""
    first = None
    for number, item in enumerate(batches):
        try:
            fields = _fields(item)
            x = as_samples(fields.pop("x"))
            batch = Batch(x, **{name: _listed(name, values, len(x)) for name, values in fields.items()})
            first = sorted(fields) if first is None else first
            if sorted(fields) != first:
                raise InputError(
                    f"Its samples come with {sorted(fields)}, and the first's with {first}. Give all alike."
                )
        except InputError as error:
            raise InputError(f"Batch {number}: {error}") from error
        yield batch._replace(y=batch.y and labels_or_none(named(batch.y, names), len(x)))


def _fields(item: Any) -> dict[str, Any]:
    """Name the parts of a batch by the fields of ``Batch``."""
    if hasattr(item, "_asdict") and any(key in item._fields for key in _KEYS["x"]):
        item = item._asdict()
    if isinstance(item, tuple | list) and len(item) == 2 and isinstance(item[1], Mapping):
        item = {**item[1], "x": item[0]}
    if isinstance(item, Mapping):
        fields = {name: next((item[key] for key in keys if key in item), None) for name, keys in _KEYS.items()}
        if fields["x"] is None:
            raise InputError(f"It has the keys {list(item)}. Name the samples 'image' and the labels 'label'.")
    elif not isinstance(item, tuple | list):
        fields = {"x": item}
    elif 1 <= len(item) <= 3:
        fields = dict(zip(_KEYS, item, strict=False))
    else:
        raise InputError(f"It has {len(item)} parts. Give x, (x, y), (x, y, azimuth) or a dict.")
    return _without_none(fields)


def _without_none(fields: dict[str, Any]) -> dict[str, Any]:
    return {name: values for name, values in fields.items() if values is not None}


def _listed(name: str, values: Any, count: int) -> list[Any]:
    """Return a field's plain value for each of ``count`` samples."""
    listed = values.tolist() if hasattr(values, "tolist") else values
    if not isinstance(listed, Sequence) or isinstance(listed, str) or len(listed) != count:
        raise InputError(f"Got {count} samples, and not as many values of {name}. Give batches with one for each.")
    listed = [value.tolist() if hasattr(value, "tolist") else value for value in listed]
    listed = [value[0] if isinstance(value, list) and len(value) == 1 else value for value in listed]  # from [N, 1]
    return labels_or_none(listed, count) if name == "y" else listed
