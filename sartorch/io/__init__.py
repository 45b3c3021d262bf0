"""Reading images, and saving, loading and exporting models."""

from sartorch.io.deploy import export
from sartorch.io.image import open_image, read_image
from sartorch.io.model_file import load, save

__all__ = ["export", "load", "open_image", "read_image", "save"]
