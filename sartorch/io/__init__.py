"""Reading images and scenes, and saving, loading and exporting models."""

from sartorch.io.formats.table import register_format
from sartorch.io.image import open_image, read_image
from sartorch.io.models.deploy import export
from sartorch.io.models.model_file import load, save
from sartorch.io.scene import open_scene
from sartorch.io.source import Format, Source

__all__ = ["Format", "Source", "export", "load", "open_image", "open_scene", "read_image", "register_format", "save"]
