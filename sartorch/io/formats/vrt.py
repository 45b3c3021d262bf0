"""GDAL's virtual rasters, which can name web services and run code. Only those over local image files are opened."""

import re
from collections import Counter
from contextlib import ExitStack
from pathlib import Path
from typing import Any
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

from sartorch.errors import InputError
from sartorch.io.formats import gdal, picture, rasters
from sartorch.io.formats.nitf import NITF
from sartorch.io.source import BandChoice, Format, Source, first_recognising
from sartorch.io.text import parse_xml, read_limited

_SOURCES = (rasters.ENVI, picture.JPEG, picture.PNG, picture.BMP, rasters.GEOTIFF, NITF)
_RAW_BAND = "vrtrawrasterband"
_PLAIN_CLASSES = ("", "vrtsourcedrasterband", "vrtderivedrasterband", _RAW_BAND)
_NEEDLESS = ("overview", "overviewlist", "openoptions")  # they can name more files, and full resolution needs none
_FORBIDDEN = ("pixelfunctioncode", "pixelfunctionlanguage", "sourcedataset", "arraysource", "gdalwarpoptions")
_REMOTE = re.compile(r"[a-z]{2,}://|^[/\\]vsi|^[/\\]{2}", re.IGNORECASE)
_DEEPEST = 8  # VRTs within VRTs
_MAX_SOURCES = 50_000
_CONVERT = "Convert it to GeoTIFF with gdal_translate."


def open_vrt(path: Path, band: BandChoice, opened: ExitStack) -> Source:
    """Open a VRT over local image files."""
    return gdal.source_of_dataset(opened.enter_context(_open_dataset(path)), band)


def _open_dataset(path: Path) -> Any:
    if _source_count(path, {}) > _MAX_SOURCES:
        raise InputError(f"it and the VRTs in it have over the limit of {_MAX_SOURCES:,} sources. {_CONVERT}")
    return gdal.open_dataset(local_vrt(path), "VRT")


def _source_count(path: Path, counted: dict[Path, int], depth: int = 0) -> int:
    """Count the sources that GDAL would open. Each VRT is parsed once, however often it is named."""
    if depth > _DEEPEST:
        raise InputError(f"it names itself, or more than {_DEEPEST} VRTs within each other. {_CONVERT}")
    if path not in counted:
        sources = Counter(vrt_sources(path))
        within = {file: _source_count(file, counted, depth + 1) for file in sources if first_recognising(file, [VRT])}
        counted[path] = sum(times * (1 + within.get(file, 0)) for file, times in sources.items())
    return counted[path]


def local_vrt(path: Path) -> str:
    """Return a VRT as text for GDAL, with each source checked, made absolute and bound to the driver of its format."""
    root = _plain_tree(path)
    for parent in list(root.iter()):
        for child in parent:
            if child.tag.lower() == "sourcefilename":
                file = _source_file(child, path)
                is_raw = _attribute(parent, "subclass") == _RAW_BAND
                child.clear()
                child.text = str(file) if is_raw else _bound_to_driver(file)
    return ElementTree.tostring(root, encoding="unicode")


def vrt_sources(path: Path) -> list[Path]:
    """Return the files that a VRT is made of."""
    elements = [element for element in _plain_tree(path).iter() if element.tag.lower() == "sourcefilename"]
    return [_source_file(element, path) for element in elements]


def _plain_tree(path: Path) -> Element:
    root = parse_xml(read_limited(path), path.name)
    for parent in list(root.iter()):
        parent[:] = [child for child in parent if child.tag.lower() not in _NEEDLESS]
    for element in root.iter():
        _require_plain(element)
    return root


def _require_plain(element: Element) -> None:
    """Refuse an element that does more than join files. GDAL takes an attribute for a child, and ignores case."""
    attributes = [name.lower() for name in element.attrib]
    strange = [name for name in (element.tag.lower(), *attributes) if name in _FORBIDDEN]
    strange += [name for name in attributes if name == "sourcefilename"]
    if element.tag.lower() == "subclass" or _attribute(element, "subclass") not in _PLAIN_CLASSES:
        strange.append(_attribute(element, "subclass") or element.tag)
    if strange:
        raise InputError(f"it uses {strange[0]}, and only VRTs that join local files are read. {_CONVERT}")


def _source_file(element: Element, vrt: Path) -> Path:
    name = (element.text or "").strip()
    if _REMOTE.search(name):
        raise InputError(f"it names {name}, and sartorch opens only plain local files. Download or unpack that first.")
    candidates = [vrt.parent / name.replace("\\", "/")]
    if _attribute(element, "relativetovrt") == "0":
        candidates.insert(0, Path(name))
    for file in filter(Path.is_file, candidates):
        return file.resolve()
    raise InputError(f"it names {name}, which is not a file here. Put that file back, or make the VRT again.")


def _bound_to_driver(file: Path) -> str:
    kind = first_recognising(file, [*_SOURCES, VRT, rasters.ENVI_UNDER_ANY_ENDING])
    if kind is VRT:
        return local_vrt(file)
    if kind is None or "?" in str(file):
        raise InputError(f"its source {file} is not a TIFF, NITF, ENVI or picture with a plain name. {_CONVERT}")
    gdal.require_plain_sidecars(file)
    driver = "GTiff" if kind is rasters.GEOTIFF else kind.name
    return f"vrt://{file}?if={driver}"


def _attribute(element: Element, name: str) -> str:
    return next((value.lower() for key, value in element.attrib.items() if key.lower() == name), "")


VRT = Format(
    "VRT", lambda _, start: b"<VRTDataset" in start, open_vrt, (".vrt",), is_container=True, dataset=_open_dataset
)
