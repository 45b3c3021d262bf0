"""``sartorch label``: label chips in a browser."""

from typing import Any

from sartorch.review.labelling import label


def run(**options: Any) -> bool:
    """Serve the page until the user stops it."""
    label(**options)
    return True
