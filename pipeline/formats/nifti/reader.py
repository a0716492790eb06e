"""A NIfTI header as an image. Its texts and extensions may name a patient, so they are never read."""

import logging
import re
from typing import Any

import nibabel
import numpy as np

from pipeline.formats.library import not_intensities
from pipeline.formats.raw import raw_pixels
from pipeline.formats.series import calibrated, image_of, source_of, step
from pipeline.formats.signatures import find_header, unpacked
from pipeline.formats.tiff.pages import damaged
from pipeline.image import Source
from pipeline.image.metadata import AFFINE, Axis, Metadata
from pipeline.storage import Place

KEPT = (
    *("dim_info", "pixdim", "xyzt_units", "toffset", "cal_min", "cal_max"),
    *("slice_start", "slice_end", "slice_code", "slice_duration"),
    *("intent_code", "intent_p1", "intent_p2", "intent_p3"),
    *("qform_code", "quatern_b", "quatern_c", "quatern_d", "qoffset_x", "qoffset_y", "qoffset_z"),
    *("sform_code", "srow_x", "srow_y", "srow_z"),
)
_LENGTHS = {1: "meter", 3: "micrometer"}
"""By their codes. Where none is stated, every program takes millimetres."""
_TIMES = {8: "second", 16: "millisecond", 24: "microsecond"}
_NO_IMAGES = (1002, 1003, *range(3000, 3100))
"""The intents of labels, and of CIFTI's matrices."""

_unheard = logging.Logger("nibabel's mends")
_unheard.disabled = True


def read_header(file: Place) -> Any:
    block = file.read(0, nibabel.Nifti2Header.sizeof_hdr)
    kinds = (nibabel.Nifti2Header, nibabel.Nifti1Header, nibabel.Spm99AnalyzeHeader)
    kind = next((kind for kind in kinds if kind.may_contain_header(block)), None)
    if kind is None:
        raise EOFError("it has no whole header")
    header = kind(block[: kind.sizeof_hdr], check=False)
    header.check_fix(logger=_unheard)
    return header


def open_nifti(path: Place, series: int | None = None) -> Source:
    first = (find_header(path) or path) if re.search(r"\.img(\.gz)?$", path.name, re.IGNORECASE) else path
    header = read_header(file := unpacked(first))
    files, offset = [first], header.get_data_offset()
    if "magic" in header and header["magic"] == header.single_magic:
        offset = offset or header.single_vox_offset
    else:
        files.append(_pixel_file(first))
        file = unpacked(files[1])
    dtype, shape = header.get_data_dtype(), header.get_data_shape()[::-1]
    if header.get("intent_code") in _NO_IMAGES or dtype.kind == "c" or len(shape) < 2:
        raise not_intensities(path, "labels, a matrix, complex numbers or a single line")
    # Analyze, which NIfTI extends, has only the pixel size.
    fields = {name: np.nan_to_num(header[name]).tolist() for name in KEPT} if "sform_code" in header else {}
    units, zooms = int(fields.get("xyzt_units", 0)), header.get_zooms()
    steps = [step(zoom, _LENGTHS.get(units & 7, "millimeter")) for zoom in zooms[:3]]
    steps += [step(zoom, _TIMES.get(units & 56)) for zoom in zooms[3:4]] + [Axis()] * 3
    letters, steps = [*"XYZTC", None, None][: len(shape)][::-1], steps[: len(shape)][::-1]
    if dtype.names:
        shape, letters, dtype = (*shape, len(dtype.names)), [*letters, "S"], np.dtype("u1")
    affine = {"shape": list(shape), "matrix": header.get_best_affine().tolist(), "nifti": fields}
    pixels = raw_pixels(file, offset, shape, dtype)
    image = image_of(pixels, shape, dtype, letters, steps, Metadata(zarr={AFFINE: affine}))
    return source_of(path, [calibrated(image, *header.get_slope_inter())], series, files=files)


def _pixel_file(header: Place) -> Place:
    stem = re.sub(r"\.hdr(\.gz)?$", "", header.name, flags=re.IGNORECASE)
    if found := header.parent.holding(stem + ending for ending in (".img", ".IMG", ".img.gz")):
        return header.parent / found[0]
    raise damaged(header, f"its pixels, {stem}.img, are missing")
