"""What the tags say of one frame. Nothing else of them is kept."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from pipeline.formats.dicom.file import File, read_file
from pipeline.formats.pieces import Decoder, lengths
from pipeline.image import Box
from pipeline.storage import Place


class Kind(NamedTuple):
    """What the frames of one image share."""

    series: bytes
    shape: tuple[int, int, int]
    dtype: np.dtype[Any]
    min_is_white: bool
    spacing: tuple[float, ...]
    """Between rows, and between columns."""


@dataclass(frozen=True)
class Frame:
    file: File
    index: int
    kind: Kind
    series_number: int
    number: int
    """Its place in the order of acquisition."""
    time: tuple[float, ...]
    """Tells the frames at one position apart."""
    position: tuple[float, ...]
    orientation: tuple[float, ...]
    thickness: float
    milliseconds: float
    """Between the frames of a film."""
    line: tuple[float, float]
    """The slope and intercept."""
    unit: str | None
    bits: int
    padding: int | None
    has_text: bool


@dataclass(frozen=True)
class FramePixels:
    frame: Frame
    decoder: Decoder
    is_rescaled: bool

    def __getitem__(self, box: Box, /) -> NDArray[Any]:
        file, index, (slope, intercept) = self.frame.file, self.frame.index, self.frame.line
        pixels = self.decoder.read((file.path, index), lambda: file.decode(index), (*box, slice(0, 1))[:3])
        return (pixels * float(slope) + intercept if self.is_rescaled else pixels).reshape(lengths(box))


def read_frames(path: Place) -> list[Frame]:
    found = read_file(path)
    return [_frame(*found, index) for index in range(found[0].count)] if found else []


def _frame(file: File, tags: Any, index: int) -> Frame:
    # An enhanced file says it in groups, for each frame or for all.
    groups = [*(tags.get("PerFrameFunctionalGroupsSequence") or [])[index : index + 1]]
    groups += tags.get("SharedFunctionalGroupsSequence") or []

    def stated(keyword: str, group: str = "") -> Any:
        holders = (items[0] for each in groups if group and (items := each.get(f"{group}Sequence")))
        return next(holders, tags).get(keyword)

    def numbers(keyword: str, group: str = "") -> tuple[float, ...]:
        value = stated(keyword, group)
        return () if value is None or value == "" else tuple(np.array(value, float, ndmin=1).tolist())

    def number(keyword: str, group: str = "") -> float:
        return (*numbers(keyword, group), 0)[0]

    # As bytes, since pydicom logs an identifier that it finds malformed.
    series = getattr(tags.get_item("SeriesInstanceUID"), "value", None) or b""
    spacing = numbers("PixelSpacing", "PixelMeasures") or numbers("ImagerPixelSpacing")
    position = numbers("ImagePositionPatient", "PlanePosition")
    orientation = numbers("ImageOrientationPatient", "PlaneOrientation")
    thickness = number("SpacingBetweenSlices", "PixelMeasures") or number("SliceThickness", "PixelMeasures")
    if len(position) != 3 or len(orientation) != 6 or not any(orientation):
        position = orientation = ()
    elif file.count > 1 and not groups and not number("FrameTime"):
        depths = numbers("GridFrameOffsetVector") or np.arange(file.count) * (thickness or 1)
        position = tuple(position + (depths[index] - depths[0]) * np.cross(orientation[:3], orientation[3:]))
    values, min_is_white = "PixelValueTransformation", tags.PhotometricInterpretation == "MONOCHROME1"
    unit = stated("RescaleType", values) or ("HU" if tags.get("Modality") == "CT" else None)
    time = number("TemporalPositionIndex", "FrameContent") or number("TemporalPositionIdentifier")
    slope = number("RescaleSlope", values) or number("DoseGridScaling") or 1
    return Frame(
        file,
        index,
        Kind(series, file.shape, file.dtype, min_is_white, tuple(round(side, 6) for side in spacing)),
        series_number=int(number("SeriesNumber")),
        number=int(number("InstanceNumber")),
        time=(number("EchoNumbers"), time),
        position=position,
        orientation=orientation,
        thickness=thickness,
        milliseconds=number("FrameTime"),
        line=(slope, number("RescaleIntercept", values)),
        unit="HU" if unit == "HU" else None,
        bits=int(number("BitsStored")),
        padding=value if isinstance(value := tags.get("PixelPaddingValue"), int) else None,
        has_text=tags.get("BurnedInAnnotation") == "YES",
    )
