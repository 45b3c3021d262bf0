"""``sartorch detect``: find targets with a trained detector."""

from typing import Any

from sartorch.commands.search import search_and_write
from sartorch.survey.models import open_detector, open_namer


def run(model: str, classify: str | None, **options: Any) -> bool:
    """Search every image and, with ``classify``, name what is found."""
    detector = open_detector(model)
    namer = None if classify is None else open_namer(classify)
    return search_and_write(detector, namer, **options)
