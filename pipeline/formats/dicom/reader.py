"""DICOM frames as images."""

from collections.abc import Sequence

import numpy as np

from pipeline.formats.dicom.frames import Frame, FramePixels, read_frames
from pipeline.formats.dicom.order import affine, by_position, gaps, stacks
from pipeline.formats.library import opening
from pipeline.formats.pieces import Decoder, Stacked
from pipeline.formats.series import calibrated, image_of, source_of, step
from pipeline.image import Image, Source
from pipeline.image.metadata import AFFINE, Axis, Metadata, fewer_bits
from pipeline.storage import Place

_RESCALED = "The slices differ in slope or intercept, so those are applied, and the output is float32."
_HAS_TEXT = "The file says that text is burnt into its pixels. If that names the patient, so does the output."


def open_dicom(path: Place, series: int | None = None, files: Sequence[Place] = ()) -> Source:
    """One file, or the `files` of a folder."""
    frames = []
    for file in files or [path]:
        with opening(file):
            frames += read_frames(file)
    groups = stacks(frames)
    names = [f"series {group[0].series_number}" for group in groups]
    names = [name if names.count(name) == 1 else f"{name} ({at})" for at, name in enumerate(names)]
    images = [
        _image(path, group, name * (len(groups) > 1)) for group, name in zip(groups, names, strict=True)
    ]
    return source_of(path, images, series, files=files)


def _image(path: Place, frames: list[Frame], name: str) -> Image:
    places, kind = by_position(frames), frames[0].kind
    ordered = [place[time] for time in range(len(places[0])) for place in places]
    first, slices = ordered[0], ordered[: len(places)]
    # Each slice of a PET scan has its own slope, so its stored values do not make one volume.
    is_rescaled = len({frame.line for frame in frames}) > 1
    dtype, decoder = np.dtype("f4") if is_rescaled else kind.dtype, Decoder(path, kind.shape, kind.dtype)
    counts = {letter: count for letter, count in (("T", len(places[0])), ("Z", len(places))) if count > 1}
    sizes = counts | dict(zip("YXS", kind.shape[: 2 + (kind.shape[2] > 1)], strict=False))
    matrix = affine(slices)
    depth = first.thickness if matrix is None else np.linalg.norm(matrix[:3, 2])
    steps = {letter: step(side, "mm") for letter, side in zip("ZYX", (depth, *kind.spacing), strict=False)}
    steps["T"] = step(first.milliseconds, "ms")
    metadata = Metadata(
        min_is_white=kind.min_is_white,
        significant_bits=fewer_bits(max(frame.bits for frame in frames) - (dtype.kind == "i"), dtype),
        zarr={} if matrix is None else {AFFINE: {"shape": list(sizes.values()), "matrix": matrix.tolist()}},
    )
    has_text = any(frame.has_text for frame in frames)
    image = image_of(
        Stacked([FramePixels(frame, decoder, is_rescaled) for frame in ordered], (*counts.values(),), dtype),
        list(sizes.values()),
        dtype,
        list(sizes),
        [steps.get(letter, Axis()) for letter in sizes],
        metadata,
        name=name,
        nodata=None if is_rescaled else first.padding,
        read_bytes=max(frame.file.read_bytes for frame in frames),
        assumptions=(*gaps(slices), *[_RESCALED] * is_rescaled, *[_HAS_TEXT] * has_text),
    )
    slope, intercept = (1, 0) if is_rescaled else first.line
    return calibrated(image, slope, intercept, first.unit)
