"""Lay out a preview: a header, and then a labelled row of panels for each job."""

import unicodedata
from collections.abc import Sequence

import numpy as np
from PIL import Image, ImageDraw, ImageFont

from pipeline.commands.preview.panels import Panel

_MARGIN = 10
_LEAST_WIDTH = 256
"""Of a column, so that its caption fits."""
_ZOOMED_SIDE = 384
"""A small crop is enlarged by a whole factor, up to this. Any other resampling would alter the noise."""
_SPELT = str.maketrans({"σ": "sigma", "×": "x", "²": "^2", "−": "-"})


def draw_sheet(header: Sequence[str], rows: Sequence[tuple[str, Sequence[Panel]]]) -> Image.Image:
    height, width, _ = rows[0][1][0].pixels.shape
    zoom = max(_ZOOMED_SIDE // max(height, width), 1)
    pitch = max(width * zoom, _LEAST_WIDTH) + _MARGIN
    full = pitch * len(rows[0][1])
    strips = [_text(line, full, 15 if index else 18) for index, line in enumerate(header)]
    for label, panels in rows:
        strips += [
            _blank(_MARGIN, full),
            _text(label, full, 18),
            _beside([_text(panel.title, pitch, 15) for panel in panels], pitch),
            _beside([panel.pixels.repeat(zoom, 0).repeat(zoom, 1) for panel in panels], pitch),
            _beside([_text(panel.scale, pitch, 14) for panel in panels], pitch),
        ]
    sheet = np.pad(np.vstack(strips), [(_MARGIN, _MARGIN), (_MARGIN, 0), (0, 0)], constant_values=255)
    # A grey PNG is half the size.
    return Image.fromarray(sheet[..., 0] if (sheet == sheet[..., :1]).all() else sheet)


def _blank(height: int, width: int) -> np.ndarray:
    return np.full((height, width, 3), 255, np.uint8)


def _beside(cells: Sequence[np.ndarray], pitch: int) -> np.ndarray:
    strip = _blank(max(map(len, cells)), pitch * len(cells))
    for column, cell in enumerate(cells):
        strip[: len(cell), column * pitch :][:, : cell.shape[1]] = cell
    return strip


def _text(text: str, width: int, size: int) -> np.ndarray:
    """A strip of this width, with as many lines as the text needs."""
    font, lines = ImageFont.load_default(size), [""]
    for word in _ascii(text).split():
        if lines[-1] and font.getlength(lines[-1] + word) > width - _MARGIN:
            lines.append("")
        lines[-1] += word + " "
    leading = size * 3 // 2
    strip = Image.fromarray(_blank(leading * len(lines), width))
    for number, line in enumerate(lines):
        ImageDraw.Draw(strip).text((0, number * leading + 2), line, "black", font)
    return np.asarray(strip)


def _ascii(text: str) -> str:
    """The font that Pillow ships has little else."""
    letters = unicodedata.normalize("NFKD", text.translate(_SPELT))
    return "".join(c if c.isascii() else "?" for c in letters if not unicodedata.combining(c))
