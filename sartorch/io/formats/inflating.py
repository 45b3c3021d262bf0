"""Reading windows of an uncompressed TIFF that is deflated within a zip, as Sentinel-1's images are.

Inflating takes most of a product's search. GDAL's own reader of zips needs nearly twice as long as zlib-ng does.
"""

import os
import struct
import zipfile
from contextlib import ExitStack
from functools import lru_cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

try:
    from zlib_ng import zlib_ng as zlib
except ImportError:  # the standard library's is the same, and a third slower
    import zlib  # type: ignore[no-redef, unused-ignore]

_CHUNK_BYTES = 1 << 20  # of whole rows; inflating can be resumed at the start of each such chunk
_CHUNKS_KEPT = 12  # for windows that overlap


class _Checkpoint(NamedTuple):
    """All that is needed to resume inflating."""

    inflater: Any
    position: int  #: in the zip
    checksum: int  #: the CRC-32 of what was inflated before


def has_plain_rows(dataset: Any, member: zipfile.ZipInfo) -> bool:
    """Tell whether a deflated TIFF holds 16-bit counts row after row, with no packing, mask or gap between them."""
    strip_rows, strip_width = dataset.block_shapes[0]
    is_plain = (
        member.compress_type == zipfile.ZIP_DEFLATED
        and (dataset.dtypes, dataset.scales, dataset.offsets) == (("uint16",), (1,), (0,))
        and [flag.name for flag in dataset.mask_flag_enums[0]] == ["all_valid"]
        and not (dataset.compression or dataset.tags(1) or dataset.tags(1, "IMAGE_STRUCTURE"))
        and strip_width == dataset.width
        and 0 < _strip_offset(dataset, 0) < _CHUNKS_KEPT * _CHUNK_BYTES
    )
    first = _strip_offset(dataset, 0)
    tops = range(0, dataset.height, strip_rows)
    return is_plain and all(_strip_offset(dataset, top // strip_rows) == first + 2 * top * strip_width for top in tops)


def _strip_offset(dataset: Any, strip: int) -> int:
    """Return where a strip starts in a TIFF, or 0 if it was never written."""
    return int(dataset.get_tag_item(f"BLOCK_OFFSET_0_{strip}", "TIFF", bidx=1) or 0)


class DeflatedRows:
    """The counts of a TIFF that ``has_plain_rows``. The zip's checksum is verified when the last row is read."""

    def __init__(self, dataset: Any, path: Path, member: zipfile.ZipInfo, opened: ExitStack) -> None:
        self.height, self.width = dataset.shape
        self.member = member
        self.chunk_rows = max(1, _CHUNK_BYTES // (2 * self.width))
        self.file = opened.enter_context(path.open("rb"))
        self.file.seek(member.header_offset)
        lengths = struct.unpack("<26xHH", self.file.read(30))  # of the name and the extra field that follow
        start = _Checkpoint(zlib.decompressobj(-zlib.MAX_WBITS), self.file.tell() + sum(lengths), 0)
        header, first_row = self._inflate(start, _strip_offset(dataset, 0))
        self.dtype = "<u2" if header.startswith(b"II") else ">u2"
        self.checkpoints = [first_row]
        self.chunk = lru_cache(_CHUNKS_KEPT)(self._chunk)
        opened.callback(self.chunk.cache_clear)
        opened.callback(self.checkpoints.clear)

    def read(self, rows: slice, columns: slice) -> np.ndarray:
        """Read a window that lies within the image."""
        window = np.empty((len(range(self.height)[rows]), len(range(self.width)[columns])), np.uint16)
        for top in range(rows.start - rows.start % self.chunk_rows, rows.stop, self.chunk_rows):
            part = self.chunk(top // self.chunk_rows)[max(0, rows.start - top) : rows.stop - top, columns]
            window[max(0, top - rows.start) :][: len(part)] = part
        return window

    def _chunk(self, index: int) -> np.ndarray:
        """Inflate one chunk of rows, after all those before it that never were."""
        for earlier in range(len(self.checkpoints) - 1, index):
            self._chunk(earlier)
        rows = min(self.chunk_rows, self.height - index * self.chunk_rows)
        content, after = self._inflate(self.checkpoints[index], 2 * rows * self.width)
        if index == len(self.checkpoints) - 1:
            if index * self.chunk_rows + rows == self.height:
                self._verify(after)
            self.checkpoints.append(after)
        return np.frombuffer(content, self.dtype).reshape(rows, self.width)

    def _verify(self, checkpoint: _Checkpoint) -> None:
        """Inflate what follows the last row, and compare the checksum."""
        while not checkpoint.inflater.eof:
            _, checkpoint = self._inflate(checkpoint, _CHUNK_BYTES)
        if checkpoint.checksum != self.member.CRC:
            raise zipfile.BadZipFile(f"wrong checksum of {self.member.filename}")

    def _inflate(self, start: _Checkpoint, count: int) -> tuple[bytes, _Checkpoint]:
        """Return the next ``count`` bytes, or all that are left, and the checkpoint after them."""
        inflater = start.inflater.copy()
        self.file.seek(start.position)
        pieces = []
        while count > 0 and not inflater.eof:
            # An inflater keeps the input that it has not used, so the last byte comes from a short read.
            wanted = max(1, count - 1)
            if not (deflated := self.file.read(wanted * 2 // 3 + 64)):
                raise EOFError(f"{self.member.filename} ends early")
            pieces.append(inflater.decompress(deflated, wanted))
            count -= len(pieces[-1])
            self.file.seek(-len(inflater.unconsumed_tail), os.SEEK_CUR)
        content = b"".join(pieces)
        return content, _Checkpoint(inflater, self.file.tell(), zlib.crc32(content, start.checksum))
