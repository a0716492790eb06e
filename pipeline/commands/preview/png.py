"""The preview as a file. It carries a mark, by which the next preview knows that it may replace it."""

import io
import os
import zlib

from PIL import Image, PngImagePlugin

from pipeline.errors import InputError
from pipeline.formats import default_output
from pipeline.image import Source
from pipeline.storage import Place
from pipeline.storage.disk import Disk

_MARK = "tiledenoise preview"
_FORMAT_VERSION = 1


def encode(sheet: Image.Image) -> bytes:
    notes, buffer = PngImagePlugin.PngInfo(), io.BytesIO()
    notes.add_text(_MARK, _signature(sheet))
    sheet.save(buffer, "PNG", pnginfo=notes)
    return buffer.getvalue()


def default_path(source: Source) -> Place:
    """Beside the input or, as a URL is often read-only, in the current folder."""
    name = default_output(source).name.rpartition(".denoised.")[0] + ".preview.png"
    return (source.path.parent if source.path.is_local else Disk("")) / name


def check_path(path: Place, source: Source, overwrite: bool) -> None:
    """Raise InputError if writing there would cost the user anything."""
    if not path.name.lower().endswith(".png"):
        raise InputError(f"A preview is a PNG, and {path} is not named as one. End it in .png.")
    if any(path.is_within(file) for file in source.files):
        raise InputError(f"Writing {path} would change the input. Choose another output with -o.")
    if not path.exists():
        return
    if not os.path.isfile(path.text) if path.is_local else path.is_folder():
        raise InputError(f"{path} exists, and is not a file. Choose another output with -o.")
    if not overwrite and not _is_preview(path):
        raise InputError(
            f"{path} exists, and is not an unedited preview. "
            "Give --overwrite to replace it, or another output with -o."
        )


def write(path: Place, png: bytes) -> None:
    try:
        path.write(png)
    except (PermissionError, FileExistsError, NotADirectoryError, NotImplementedError) as error:
        reason = getattr(error, "strerror", None) or error
        raise InputError(f"Cannot write {path}: {reason}. Choose another output with -o.") from None


def _signature(sheet: Image.Image) -> str:
    """Editors keep a PNG's notes, so the checksum tells whether someone has drawn on it."""
    return f"format {_FORMAT_VERSION}, crc32 {zlib.crc32(sheet.tobytes()):08x}"


def _is_preview(path: Place) -> bool:
    try:
        with path.open() as file, PngImagePlugin.PngImageFile(file) as picture:
            return _MARK in picture.info and picture.info[_MARK] == _signature(picture)
    except (OSError, SyntaxError, ValueError):
        return False
