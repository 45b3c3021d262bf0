"""Self-contained HTML pages. Jinja2 renders them from ``templates/``, and escapes every value."""

import base64
import io
from collections import Counter
from functools import cache
from typing import Any


class Page:
    """A file of ``templates/`` and the values that it shows. Its pictures are Pillow images, or the bytes of a PNG."""

    def __init__(self, template: str, **values: Any) -> None:
        self.template = template
        self.values = values

    def html(self) -> bytes:
        """Render the page as UTF-8."""
        return _templates().get_template(self.template).render(self.values).encode("utf-8", "replace")


@cache
def _templates() -> Any:
    import jinja2

    templates = jinja2.Environment(
        loader=jinja2.PackageLoader("sartorch.report"),
        autoescape=True,
        extensions=["jinja2.ext.do"],
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        keep_trailing_newline=True,
    )
    templates.filters |= {"as": format, "total": Counter.total, "uri": data_uri}
    return templates


def data_uri(picture: Any, kind: str | None = None) -> str:
    """Encode a picture as a ``data:`` URI. A Pillow image gets the format ``kind``, or one that suits its size."""
    if not isinstance(picture, bytes):
        kind = kind or ("jpeg" if picture.width > 256 else "png")  # JPEG keeps the page small
        picture = encoded(picture, kind)
    return f"data:image/{kind or 'png'};base64,{base64.b64encode(picture).decode()}"


def encoded(picture: Any, kind: str = "png") -> bytes:
    """Return the bytes of a Pillow image's file."""
    buffer = io.BytesIO()
    picture.save(buffer, kind, quality=85)
    return buffer.getvalue()
