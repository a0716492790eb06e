"""Which folders are one image, however many files they hold."""

from pipeline.formats.signatures import is_dicom
from pipeline.formats.suffixes import IMAGE_SUFFIX, OUTPUT_NAME
from pipeline.formats.zarr.reader import is_zarr
from pipeline.storage import Place

N5_METADATA = "attributes.json"


def is_one_image(folder: Place) -> bool:
    """A Zarr or N5 store, or a folder of DICOM files alone. Other planes are a stack only if asked for."""
    if is_zarr(folder) or is_n5(folder):
        return True
    entries = {name: each for name, each in folder.entries().items() if not is_passed_over(name)}
    if any(each.is_folder for each in entries.values()):
        return False
    named = [name for name in entries if IMAGE_SUFFIX.search(name)]
    if any(not name.lower().endswith((".dcm", ".dicom", ".ima")) for name in named):
        return False
    # Scanners often give no suffix at all.
    return bool(named) or any(is_dicom((folder / name).read(0, 132)) for name in list(entries)[:3])


def is_n5(folder: Place) -> bool:
    if not folder.holding([N5_METADATA]):
        return False
    stated = (folder / N5_METADATA).read()
    return folder.name.lower().endswith(".n5") or b'"n5"' in stated or b'"blockSize"' in stated


def is_passed_over(name: str) -> bool:
    """Hidden names, outputs and work folders."""
    return name.startswith(".") or bool(OUTPUT_NAME.search(name))
