"""The YAML that describes a data set."""

from pathlib import Path
from typing import Any

from sartorch.errors import InputError

_MOST_CHARACTERS = 1 << 20
_MOST_NODES = 100_000  # with every alias written out
_DEEPEST = 32


def parse_yaml(text: str, path: Path) -> Any:
    """Its plain values. ``path`` is for messages."""
    import yaml

    try:
        if len(text) <= _MOST_CHARACTERS and _is_small(text):
            return yaml.safe_load(text)
    except (yaml.YAMLError, ValueError) as error:
        raise InputError(f"{path} is not valid YAML ({' '.join(str(error).split())}). Correct it.") from error
    raise InputError(
        f"{path} is over the limit of 1 MB, {_DEEPEST} levels, or {_MOST_NODES:,} values with its aliases written out. "
        "Keep only the class names and the splits in it."
    )


def _is_small(text: str) -> bool:
    """From the parser's events, so that nothing is built."""
    import yaml

    nodes = 0
    sizes: dict[str | None, int] = {}  # by anchor
    unfinished = []  # the anchor of each collection, and the nodes before it
    for event in yaml.parse(text, yaml.SafeLoader):
        if isinstance(event, yaml.CollectionStartEvent):
            unfinished.append((event.anchor, nodes))
        elif isinstance(event, yaml.CollectionEndEvent):
            anchor, before = unfinished.pop()
            sizes[anchor] = nodes - before
        nodes += sizes.get(event.anchor, 1) if isinstance(event, yaml.AliasEvent) else 1
        if nodes > _MOST_NODES or len(unfinished) > _DEEPEST:
            return False
    return True
