"""The files of a product, wherever they lie. A zip is never unpacked."""

import zipfile
from contextlib import ExitStack
from pathlib import Path, PurePosixPath
from typing import IO, Any
from xml.etree.ElementTree import Element

from sartorch.errors import InputError
from sartorch.io.formats import gdal
from sartorch.io.text.decoding import MAX_TEXT_BYTES
from sartorch.io.text.xml_files import parse_xml

SAFE_MANIFEST = "manifest.safe"


class Archive:
    """A product's files, by their paths within it."""

    def __init__(self, path: Path, opened: ExitStack) -> None:
        if path.name == SAFE_MANIFEST:
            path = path.parent
        self.path = path
        self.root: Path | zipfile.Path = path
        self.inner = PurePosixPath()  # the product's folder within a zip
        if not path.is_dir():
            archive = opened.enter_context(zipfile.ZipFile(path))
            self.inner = _product_in(archive)
            self.root = zipfile.Path(archive).joinpath(*self.inner.parts)

    def images(self) -> list[str]:
        """The names of the files in ``measurement``, sorted."""
        folder = self.root / "measurement"
        names = [file.name for file in folder.iterdir()] if folder.is_dir() else []
        return sorted(name for name in names if name.lower().endswith((".tiff", ".tif")) and not name.startswith("."))

    def xml(self, name: str) -> Element | None:
        """The root of this file, or None if it is not there."""
        file = self.root / name
        if not file.is_file():
            return None
        with file.open("rb") as stream:
            return parse_xml(stream.read(MAX_TEXT_BYTES + 1), name)

    def open_image(self, name: str) -> Any:
        """One of the ``images`` as a rasterio dataset."""
        if self.path.is_dir():
            return gdal.open_dataset(self.path / "measurement" / name, "GTiff")
        within = self.inner / "measurement" / name
        # An empty listing keeps GDAL from opening what lies beside the image.
        return gdal.open_dataset(
            f"/vsizip/{{{self.path.absolute()}}}/{within}", "GTiff", GDAL_DISABLE_READDIR_ON_OPEN="EMPTY_DIR"
        )


def _product_in(archive: zipfile.ZipFile) -> PurePosixPath:
    manifests = manifests_in(archive)
    if len(manifests) != 1:
        content = f"{len(manifests)} products" if manifests else f"no Sentinel-1 product with its {SAFE_MANIFEST}"
        raise InputError(f"it is a zip that holds {content}. Unpack it, and give the folder.")
    return manifests[0].parent


def is_product_zip(path: Path) -> bool:
    """Whether a zip is meant as a Sentinel-1 product. One that is named so counts even if it is damaged."""
    if path.name.startswith("S1"):
        return True
    try:
        with zipfile.ZipFile(path) as archive:
            return bool(manifests_in(archive))
    except (OSError, zipfile.BadZipFile):
        return False


def manifests_in(archive: zipfile.ZipFile) -> list[PurePosixPath]:
    """One for each Sentinel-1 product."""
    names = list(map(PurePosixPath, archive.namelist()))
    with_images = {name.parent.parent for name in names if name.parent.name == "measurement"}
    manifests = []
    for name in names:
        if name.name == SAFE_MANIFEST:
            with archive.open(str(name)) as file:
                manifests += [name] if name.parent in with_images or is_sentinel1(file) else []
    return manifests


def is_sentinel1(manifest: IO[bytes]) -> bool:
    """Whether it names that mission, as its namespaces do."""
    return b"sentinel-1" in manifest.read(1 << 16).lower()
