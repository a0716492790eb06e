"""What a folder holds: one image in many files, or files that may be images."""

from collections.abc import Sequence
from contextlib import suppress
from fnmatch import fnmatchcase

from pipeline.formats.signatures import is_dicom
from pipeline.formats.suffixes import DICOM_SUFFIXES, IMAGE_SUFFIX, OUTPUT_NAME, natural_order
from pipeline.formats.zarr.reader import is_zarr
from pipeline.storage import Place

N5_METADATA = "attributes.json"


def is_one_image(folder: Place) -> bool:
    """A Zarr or N5 store, or a folder of DICOM files alone. Other planes are a stack only if asked for."""
    if is_zarr(folder) or is_n5(folder):
        return True
    entries = {name: each for name, each in folder.entries().items() if not is_passed_over(name)}
    is_mixed = any(
        each.is_folder or (IMAGE_SUFFIX.search(name) and not name.lower().endswith(DICOM_SUFFIXES))
        for name, each in entries.items()
    )
    return not is_mixed and holds_dicom([folder / name for name in entries])


def is_dicom_file(file: Place) -> bool:
    """Scanners often give no suffix, or a number for one."""
    if IMAGE_SUFFIX.search(file.name):
        return file.name.lower().endswith(DICOM_SUFFIXES)
    return file.is_file() and is_dicom(file.read(0, 132))


def holds_dicom(files: Sequence[Place]) -> bool:
    """Judged by a few."""
    with suppress(PermissionError):
        return any(map(is_dicom_file, files[:: len(files) // 8 + 1]))
    return False


def is_n5(folder: Place) -> bool:
    """Not every program writes attributes at the root."""
    stated = (folder / N5_METADATA).read() if folder.holding([N5_METADATA]) else b""
    return folder.name.lower().endswith(".n5") or b'"n5"' in stated or b'"blockSize"' in stated


def is_passed_over(name: str) -> bool:
    """Hidden names, outputs and work folders."""
    return name.startswith(".") or bool(OUTPUT_NAME.search(name))


def is_pattern(path: Place) -> bool:
    """A name that exists is never one, whatever signs it has."""
    return path.can_list and any(sign in path.name for sign in "*?[") and not path.exists()


def list_files(folder: Place, pattern: str = "*") -> list[Place]:
    entries = folder.entries().items()
    names = [name for name, each in entries if not each.is_folder and fnmatchcase(name, pattern)]
    return [folder / name for name in sorted(names, key=natural_order) if not is_passed_over(name)]
