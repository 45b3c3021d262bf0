from pathlib import Path

import pytest

from sartorch.errors import InputError
from sartorch.report.search import picture_paths

FILES = [Path("a/s.tif"), Path("b/s.tif"), Path("b/t.tif")]


def test_scenes_of_one_name_get_a_picture_each():
    names = [path.name for path in picture_paths(FILES, Path("out"))]
    assert names == ["s.tif.0.boxes.png", "s.tif.1.boxes.png", "t.tif.boxes.png"]


def test_one_picture_cannot_show_several_scenes():
    with pytest.raises(InputError, match="Give --picture a folder"):
        picture_paths(FILES, Path("out.png"))
