"""A NIfTI file, placed where its input lay. The report is a comment in it."""

import json
from collections.abc import Mapping, Sequence
from typing import Any

import nibabel
import numpy as np
from nibabel.nifti1 import Nifti1Extension

from pipeline.errors import InputError
from pipeline.formats import flat
from pipeline.formats.nifti.reader import KEPT, read_header
from pipeline.formats.signatures import unpacked
from pipeline.formats.target import Target
from pipeline.image import Image, Source
from pipeline.image.metadata import AFFINE, Axis
from pipeline.storage import Place

_MARK = "tiledenoise"
_LONGEST = 2**15 - 1
"""Of an axis in NIfTI-1."""
_SECONDS = {"microsecond": 1e-6, "millisecond": 1e-3, "second": 1, "minute": 60, "hour": 3600, "day": 86400}


def check_nifti(source: Source, target: Target) -> list[str]:
    image = flat.only_image(source, target)
    if len(_slots(image)) > 7:
        raise InputError(f"{target.path}: NIfTI has seven axes, too few for {image.axes}. Write .zarr.")
    warnings = flat.losses(
        source, target, "NIfTI", ["scale", *["the affine"] * bool(flat.kept(image, AFFINE))]
    )
    return warnings + ["NIfTI has no float16, so the pixels are written as float32."] * (
        (target.dtype or image.dtype) == np.float16
    )


def write_nifti(
    source: Source, staged: Sequence[Place], target: Target, destination: Place, report: Mapping[str, Any]
) -> None:
    image = flat.denoised(source.images[0], staged[0])
    dtype = np.dtype("f4") if image.dtype == np.float16 else image.dtype
    kept, slots = flat.kept(image, AFFINE), _slots(image)
    sizes = dict(zip(image.axes, image.shape, strict=True))
    is_rgb = image.colour and "S" in sizes and dtype == np.uint8 and sizes["S"] <= 4
    if kept.get("nifti") and (is_rgb or "S" not in sizes):
        # As it was stored, whatever its axes have been called since.
        axes, shape = image.axes, flat.kept_shape(image, kept)[: -1 if is_rgb else None][::-1]
    else:
        shape = [sizes.get(letter, 1) for letter in slots]
        named = "".join(reversed(slots)).replace("-", "") + "S" * is_rgb
        axes = "".join(letter for letter in image.axes if letter not in named) + named
    header = (nibabel.Nifti1Header if max(shape) <= _LONGEST else nibabel.Nifti2Header)()
    header.set_data_dtype(("RGB", "RGBA")[sizes["S"] - 3] if is_rgb else dtype)
    header.set_data_shape(shape)
    _place(header, image, slots, kept)
    line = flat.value_line(image)
    header.set_slope_inter(line.scale or 1, line.offset or 0)
    header.extensions.append(Nifti1Extension("comment", json.dumps({_MARK: report}).encode()))
    with flat.new_file(destination, gzipped=target.path.name.lower().endswith(".gz")) as file:
        header.write_to(file)
        file.seek(header.get_data_offset())
        flat.write_pixels(file, image, axes, dtype)


def nifti_report(path: Place) -> Any:
    with (plain := unpacked(path)).open() as file:
        extensions = type(read_header(plain)).from_fileobj(file, check=False).extensions
    return json.loads(extensions[0].content)[_MARK]


def _slots(image: Image) -> list[str]:
    """The image's axis for each of NIfTI's: X, Y, Z, time, and then any. A dash stands for none."""
    is_rgb = image.colour and image.dtype == np.uint8
    sizes = zip(reversed(image.axes), reversed(image.shape), strict=True)
    long = [letter for letter, size in sizes if size > 1 and letter not in "YX" + "S" * is_rgb]
    unknown = [letter for letter in long if letter not in "ZTCS"]
    depth, time = (own if own in long else unknown.pop(0) if unknown else "-" for own in "ZT")
    slots = ["X", "Y", depth, time, *(letter for letter in long if letter not in (depth, time))]
    return list("".join(slots).rstrip("-").ljust(3 if "Z" in image.metadata.axes else 2, "-"))


def _place(header: Any, image: Image, slots: list[str], kept: Mapping[str, Any]) -> None:
    if fields := kept.get("nifti"):
        for name in KEPT:
            header[name] = fields[name]
        return
    axes = [image.metadata.axes.get(letter, Axis()) for letter in [*slots, "-", "-"]]
    axes[2] = axes[2] if slots[2:3] != ["-"] else image.metadata.axes.get("Z", Axis())
    spacings, origins = zip(*(flat.in_unit(axis, "millimeter") for axis in axes[:3]), strict=True)
    seconds = (axes[3].spacing or 0) * _SECONDS.get(axes[3].unit or "", 0)
    header.set_xyzt_units("mm" if any(spacings) else "unknown", "sec" if seconds else "unknown")
    matrix = np.diag([*(spacing or 1 for spacing in spacings), 1.0])
    matrix[:3, 3] = origins
    matrix, code = (np.array(kept["matrix"]), "scanner") if kept else (matrix, "aligned")
    header.set_sform(matrix, code)
    header.set_qform(matrix, code)
    if not np.allclose(header.get_qform(), matrix, atol=1e-3):
        header["qform_code"] = 0  # It cannot express a shear.
    header["pixdim"][4] = seconds or 1
