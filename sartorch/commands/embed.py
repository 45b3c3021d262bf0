"""``sartorch embed``: write a chip model's features of each chip."""

import logging
from typing import Any

from sartorch.embedding import embed

log = logging.getLogger(__name__)


def run(model: str, paths: list[str], output: str, **options: Any) -> bool:
    """Write the features of every chip that can be read, and report the others."""
    embedding = embed(model, paths, output, **options)
    log.info("Wrote %d chips of %d features each to %s.", *embedding.features.shape, output)
    if embedding.unusable:
        log.error("%d files could not be used. The output has the rest.", len(embedding.unusable))
    return not embedding.unusable
