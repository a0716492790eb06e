"""The preview as a file. It carries a mark, by which the next preview knows that it may replace it."""

import io
import os
import zlib

from PIL import Image, PngImagePlugin

from pipeline.errors import InputError
from pipeline.formats import default_output
from pipeline.image import Source
from pipeline.storage import durable
from pipeline.storage.files import is_local, is_within, open_file

_MARK = "tiledenoise preview"
_FORMAT_VERSION = 1


def encode(sheet: Image.Image) -> bytes:
    notes, buffer = PngImagePlugin.PngInfo(), io.BytesIO()
    notes.add_text(_MARK, _signature(sheet))
    sheet.save(buffer, "PNG", pnginfo=notes)
    return buffer.getvalue()


def default_path(source: Source) -> str:
    """Beside the input or, as a URL is often read-only, in the current folder."""
    stem = default_output(source).rpartition(".denoised.")[0]
    return (stem if is_local(stem) else stem.partition("?")[0].rpartition("/")[2]) + ".preview.png"


def check_path(path: str, source: Source, overwrite: bool) -> None:
    """Raise InputError if writing there would cost the user anything."""
    if not path.lower().endswith(".png"):
        raise InputError(f"A preview is a PNG, and {path} is not named as one. End it in .png.")
    if any(is_within(path, file) for file in source.files):
        raise InputError(f"Writing {path} would change the input. Choose another output with -o.")
    if not durable.exists(path):
        return
    if not os.path.isfile(path) if is_local(path) else durable.is_folder(path):
        raise InputError(f"{path} exists, and is not a file. Choose another output with -o.")
    if not overwrite and not _is_preview(path):
        raise InputError(
            f"{path} exists, and is not an unedited preview. "
            "Give --overwrite to replace it, or another output with -o."
        )


def write(path: str, png: bytes) -> None:
    try:
        durable.write_whole(os.path.abspath(path) if is_local(path) else path, png)
    except (PermissionError, FileExistsError, NotADirectoryError) as error:
        raise InputError(
            f"Cannot write {path}: {error.strerror or error}. Choose another output with -o."
        ) from None


def _signature(sheet: Image.Image) -> str:
    """Editors keep a PNG's notes, so the checksum tells whether someone has drawn on it."""
    return f"format {_FORMAT_VERSION}, crc32 {zlib.crc32(sheet.tobytes()):08x}"


def _is_preview(path: str) -> bool:
    try:
        with open_file(path) as file, PngImagePlugin.PngImageFile(file) as picture:
            return _MARK in picture.info and picture.info[_MARK] == _signature(picture)
    except (OSError, SyntaxError, ValueError):
        return False
