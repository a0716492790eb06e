"""The table of writers, and which of them an output gets."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

from pipeline.errors import InputError
from pipeline.formats.flat import kept, own_file
from pipeline.formats.library import load, opening
from pipeline.formats.signatures import format_of, read_head
from pipeline.formats.suffixes import WRITTEN_SUFFIXES
from pipeline.formats.target import Target
from pipeline.formats.tiff.check import check_tiff
from pipeline.formats.tiff.writer import write_tiff
from pipeline.formats.zarr.reader import is_zarr
from pipeline.formats.zarr.writer import check_zarr, write_zarr
from pipeline.image import Source
from pipeline.image.metadata import AFFINE, FITS
from pipeline.storage import Place
from pipeline.storage.credentials import redact
from pipeline.storage.place import ABSENT


class _Writer(NamedTuple):
    check: Callable[[Source, Target], list[str]]
    write: Callable[[Source, Sequence[Place], Target, Place, Mapping[str, Any]], None]


_WRITERS = {
    ".tif": _Writer(check_tiff, write_tiff),
    ".tiff": _Writer(check_tiff, write_tiff),
    ".zarr": _Writer(check_zarr, write_zarr),
}
_FLAT = {".mrc": "mrc", ".nii": "nifti", ".nii.gz": "nifti", ".fits": "fits"}
"""These need a library, and are imported only for such an output."""

_FOR_ITS_FIELD = {
    AFFINE: "Medical programs find the volume's orientation and position only in NIfTI: give -o NAME.nii.gz.",
    FITS: "Astronomy programs find the header and its WCS only in FITS: give -o NAME.fits.",
}


def check_output(source: Source, target: Target) -> list[str]:
    """Refuses an output that cannot hold the images, and returns warnings that name what it cannot keep."""
    warnings, kind = _writer(target).check(source, target), _by_suffix(_FLAT, target)
    if not kind:
        warnings += [note for key, note in _FOR_ITS_FIELD.items() if kept(source.images[0], key)]
    # An output in the input's own format copies what is not read.
    if source.omitted and not (kind and own_file(source, kind)):
        warnings = [f"Not carried to the output: {'; '.join(source.omitted)}.", *warnings]
    return warnings


def write_output(
    source: Source, staged: Sequence[Place], target: Target, destination: Place, report: Mapping[str, Any]
) -> None:
    """Assembles at `destination` what is to become the target, from one staged array for each image."""
    _writer(target).write(source, staged, target, destination, report)


def is_image(path: Place) -> bool:
    """Whether `path` is an image that `--overwrite` may delete."""
    try:
        head = read_head(path)
    except (*ABSENT, PermissionError, InputError):
        return False
    return is_zarr(path) if head is None else not head or format_of(head) in ("tiff", *_FLAT.values())


def flat_report(path: Place, head: bytes) -> dict[str, Any] | None:
    """What an MRC, NIfTI or FITS output keeps of its report, if `path` is one."""
    if (kind := format_of(head)) in _FLAT.values():
        with suppress(InputError), opening(path):
            return {"output": redact(path.text)} | load(f"{kind}.writer.{kind}_report", path)(path)
    return None


def _by_suffix(table: Mapping[str, Any], target: Target) -> Any:
    return next((entry for suffix, entry in table.items() if target.path.name.lower().endswith(suffix)), None)


def _writer(target: Target) -> _Writer:
    if kind := _by_suffix(_FLAT, target):
        return _Writer(*(load(f"{kind}.writer.{step}_{kind}", target.path) for step in _Writer._fields))
    if writer := _by_suffix(_WRITERS, target):
        return writer
    *others, last = WRITTEN_SUFFIXES
    raise InputError(
        f"The output {target.path} has no known suffix. End it in {', '.join(others)} or {last}."
    )
