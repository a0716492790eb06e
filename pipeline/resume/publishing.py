"""Give a whole output its name. A move that was cut short, at any point, is completed by repeating it."""

import os

from pipeline.storage import Place
from pipeline.storage.disk import Disk
from pipeline.storage.place import for_each

_METADATA = ("zarr.json", ".zmetadata", ".zarray", ".zgroup")


def move_into_place(assembled: Place, output: Place) -> None:
    if isinstance(assembled, Disk) and isinstance(output, Disk):
        _rename(assembled, output)
    else:
        _copy(assembled, output)


def is_half_copied(output: Place) -> bool:
    """Whether this is what `move_into_place` leaves of a store at a URL when it is cut short."""
    return not output.is_local and output.is_folder() and not output.holding(_METADATA)


def _rename(assembled: Disk, output: Disk) -> None:
    if not assembled.exists():
        return
    if output.exists() and not (output.is_file() and assembled.is_file()):
        # A rename cannot replace a folder.
        old = assembled.parent / "replaced"
        old.remove()
        try:
            os.rename(output, old)
            os.rename(assembled, output)
        finally:
            if not output.exists():
                os.rename(old, output)
    else:
        os.replace(assembled, output)
    output.parent.flush()


def _copy(assembled: Place, output: Place) -> None:
    """An object store cannot rename. But no reader opens a Zarr store until its metadata is there."""
    if output.is_folder():
        for name in _METADATA:
            (output / name).remove()
        output.remove()
    if not assembled.is_folder():
        assembled.share_with(output)
        return
    output.remove()

    def copy(key: str) -> None:
        (assembled / key).share_with(output / key)

    def is_metadata(key: str) -> bool:
        return key.rpartition("/")[2] in _METADATA

    for_each(copy, (key for key, _ in assembled.walk() if not is_metadata(key)))
    for_each(copy, (key for key, _ in assembled.walk() if is_metadata(key) and "/" in key))
    for_each(copy, assembled.holding(_METADATA))
