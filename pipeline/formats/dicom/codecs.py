"""A pydicom plug-in that decodes with imagecodecs. Its usual one for lossless JPEG is GPL."""

from typing import Any

import imagecodecs
from pydicom import uid
from pydicom.pixels import get_decoder

PLUGIN = "tiledenoise"

_CODECS = {
    **dict.fromkeys((uid.JPEGExtended12Bit, uid.JPEGLossless, uid.JPEGLosslessSV1), "jpeg"),
    **dict.fromkeys(uid.JPEGLSTransferSyntaxes, "jpegls"),
    **dict.fromkeys((uid.JPEG2000, uid.JPEG2000Lossless), "jpeg2k"),
    **dict.fromkeys((uid.HTJ2K, uid.HTJ2KLossless, uid.HTJ2KLosslessRPCL), "jpeg2k"),
}


def is_available(syntax: str) -> bool:
    return syntax in _CODECS


def decode(data: bytes, runner: Any) -> bytes:
    codec = _CODECS[runner.transfer_syntax]
    # pydicom converts colour by what the file states, so the codec must not.
    is_colour_jpeg = codec == "jpeg" and runner.samples_per_pixel > 1
    options = {"colorspace": "RGB", "outcolorspace": "RGB"} if is_colour_jpeg else {}
    pixels = getattr(imagecodecs, f"{codec}_decode")(data, **options)
    runner.set_option("planar_configuration", 0)
    return pixels.astype(f"<u{runner.bits_allocated // 8}").tobytes()


def register() -> None:
    for syntax in _CODECS:
        if PLUGIN not in (decoder := get_decoder(syntax)).available_plugins:
            decoder.add_plugin(PLUGIN, (__name__, "decode"))
