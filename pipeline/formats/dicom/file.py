"""One DICOM file: whether it is a whole image, and its frames' pixels."""

from dataclasses import dataclass
from typing import IO, Any

import numpy as np
import pydicom
from numpy.typing import NDArray
from pydicom import uid
from pydicom.pixels import as_pixel_options, get_decoder
from pydicom.pixels.utils import get_expected_length

from pipeline.errors import InputError
from pipeline.formats.dicom import codecs
from pipeline.formats.library import not_intensities
from pipeline.formats.pieces import piece_bytes
from pipeline.storage import Place

_PIXEL_DATA = {"PixelData": "", "FloatPixelData": "f4", "DoubleFloatPixelData": "f8"}
_UNDEFINED_LENGTH = 0xFFFFFFFF

codecs.register()


@dataclass(frozen=True)
class File:
    path: Place
    count: int
    shape: tuple[int, int, int]
    dtype: np.dtype[Any]
    offset: int | None
    """Of its pixels. A deflated file has none, and is read whole."""
    options: dict[str, Any]
    """For pydicom's decoder. It could read them itself, but would go through all tags for each frame."""

    @property
    def read_bytes(self) -> int:
        return piece_bytes(self.path, (1 if self.offset else self.count, *self.shape), self.dtype)

    def decode(self, index: int) -> NDArray[Any]:
        syntax = self.options["transfer_syntax_uid"]
        plugin = codecs.PLUGIN if codecs.is_available(syntax) else ""
        with self.path.open() as file:
            file.seek(self.offset or 0)
            source = file if self.offset else _dataset(file)
            pixels, _ = get_decoder(syntax).as_array(
                source, index=index, decoding_plugin=plugin, **self.options
            )
        return pixels.reshape(self.shape).astype(self.dtype, copy=False)


def _dataset(file: IO[bytes], **options: Any) -> Any:
    file.seek(0)
    dataset = pydicom.dcmread(file, force=True, **options)
    if "TransferSyntaxUID" not in dataset.file_meta:
        is_implicit, is_little = dataset.original_encoding
        explicit = uid.ExplicitVRLittleEndian if is_little else uid.ExplicitVRBigEndian
        dataset.file_meta.TransferSyntaxUID = uid.ImplicitVRLittleEndian if is_implicit else explicit
    return dataset


def read_file(path: Place) -> tuple[File, Any] | None:
    """With its tags. None for a file that is no image, such as a DICOMDIR or a report."""
    with path.open() as file:
        tags = _dataset(file, stop_before_pixels=True)
        located = _dataset(file, defer_size=16, specific_tags=list(_PIXEL_DATA))
        size = file.seek(0, 2)
    element, syntax = (
        next((key for key in _PIXEL_DATA if key in located), None),
        tags.file_meta.TransferSyntaxUID,
    )
    if element is None:
        kind = tags.file_meta.get("MediaStorageSOPClassUID") or tags.get("SOPClassUID")
        if not kind or "Image" in kind.name or ("Rows" in tags and "Spectroscopy" not in kind.name):
            raise EOFError("it ends before its pixels do")
        return None
    count, stored = int(tags.get("NumberOfFrames") or 1), located.get_item(element, keep_deferred=True)
    _check(path, tags, syntax, count)
    is_plain = not (syntax.is_deflated or stored.length == _UNDEFINED_LENGTH)
    if is_plain and min(stored.length, size - stored.value_tell) < get_expected_length(tags):
        raise EOFError("it ends before its pixels do")
    dtype = np.dtype(_PIXEL_DATA[element] or f"{'ui'[tags.PixelRepresentation]}{tags.BitsAllocated // 8}")
    shape = (tags.Rows, tags.Columns, tags.get("SamplesPerPixel", 1))
    options = as_pixel_options(tags, transfer_syntax_uid=syntax, pixel_keyword=element, pixel_vr=stored.VR)
    return File(path, count, shape, dtype, None if syntax.is_deflated else stored.value_tell, options), tags


def _check(path: Place, tags: Any, syntax: Any, count: int) -> None:
    if "TotalPixelMatrixColumns" in tags and count > 1:
        raise InputError(f"{path} is a DICOM slide. Convert it with Bio-Formats: bfconvert IN OUT.ome.tif")
    if tags.PhotometricInterpretation == "PALETTE COLOR" or tags.BitsAllocated == 1:
        raise not_intensities(path, "a segmentation, or indices into a palette")
    try:
        get_decoder(syntax)
    except NotImplementedError:
        raise InputError(f"{path} is stored as {syntax.name}. Export it uncompressed.") from None
