"""Holding back another library's log messages."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def logging_from(library: str, least_level: int) -> Iterator[None]:
    """In this block, the library's logger passes only messages of this level or higher."""
    logger = logging.getLogger(library)
    level = logger.level
    logger.setLevel(least_level)
    try:
        yield
    finally:
        logger.setLevel(level)
