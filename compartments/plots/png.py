"""A figure as the bytes of a PNG file, sooner than by `savefig`.

`savefig` goes through a figure twice if it has a layout engine, and its encoder tries five filters
on each row of pixels. Plots are mostly flat colour, which compresses well with none.
"""

import struct
import zlib
from typing import Any

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

_SIGNATURE, _NO_FILTER = b"\x89PNG\r\n\x1a\n", b"\0"
_EFFORT = 3  # the highest of zlib's quick levels
_METRES_IN_AN_INCH = 0.0254


def png_of(figure: Figure, *, dpi: float) -> bytes:
    """For a figure that is finished: it keeps the new resolution, and takes no more labels."""
    figure.set_dpi(dpi)
    for axis in (axis for axes in figure.axes for axis in (axes.xaxis, axes.yaxis)):
        if not axis.get_label_text():  # or every tick is measured to place it, at every pass
            axis.set_label_coords(0.5, 0.5)
    canvas: Any = FigureCanvasAgg(figure)
    canvas.draw()
    pixels = np.asarray(canvas.buffer_rgba())
    height, width, _ = pixels.shape
    packer = zlib.compressobj(_EFFORT)
    packed = [packer.compress(_NO_FILTER + row.tobytes()) for row in pixels]
    per_metre = round(dpi / _METRES_IN_AN_INCH)
    return b"".join(
        [
            _SIGNATURE,
            _chunk(b"IHDR", struct.pack(">IIBBBBB", width, height, 8, 6, 0, 0, 0)),  # 8-bit RGBA
            _chunk(b"pHYs", struct.pack(">IIB", per_metre, per_metre, 1)),
            _chunk(b"IDAT", b"".join([*packed, packer.flush()])),
            _chunk(b"IEND", b""),
        ]
    )


def _chunk(kind: bytes, data: bytes) -> bytes:
    return struct.pack(">I", len(data)) + kind + data + struct.pack(">I", zlib.crc32(kind + data))
