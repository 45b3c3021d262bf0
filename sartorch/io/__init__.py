"""Reading images, and saving, loading and exporting models."""

from sartorch.io.image import open_image, read_image
from sartorch.io.models.deploy import export
from sartorch.io.models.model_file import load, save

__all__ = ["export", "load", "open_image", "read_image", "save"]
