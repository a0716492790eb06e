"""Give a whole output its name. A move that was cut short, at any point, is completed by repeating it."""

import os
import posixpath

from pipeline.storage.durable import exists, for_each, is_folder, remove, sync, walk
from pipeline.storage.files import is_local, locate

_ROOT_METADATA = ("zarr.json", ".zmetadata", ".zarray", ".zgroup")


def move_into_place(assembled: str, output: str) -> None:
    (_rename if is_local(output) else _copy)(assembled, output)


def is_half_copied(output: str) -> bool:
    """Whether this is what `move_into_place` leaves of a store at a URL when it is cut short."""
    if is_local(output) or not is_folder(output):
        return False
    return not any(exists(f"{output}/{name}") for name in _ROOT_METADATA)


def _rename(assembled: str, output: str) -> None:
    if not exists(assembled):
        return
    if exists(output) and not (os.path.isfile(output) and os.path.isfile(assembled)):
        # A rename cannot replace a folder.
        old = os.path.join(os.path.dirname(assembled), "replaced")
        remove(old)
        try:
            os.rename(output, old)
            os.rename(assembled, output)
        finally:
            if not exists(output):
                os.rename(old, output)
    else:
        os.replace(assembled, output)
    sync(os.path.dirname(output) or ".")


def _copy(assembled: str, output: str) -> None:
    """An object store cannot rename. But no reader opens a Zarr store until its metadata is there."""
    files, source = locate(assembled)
    target = locate(output)[1]
    if is_folder(output):
        for name in _ROOT_METADATA:
            remove(f"{output}/{name}")
        remove(output)
    if not is_folder(assembled):
        files.cp_file(source, target)
        return
    remove(output)

    def copy(key: str) -> None:
        if not files.async_impl:
            files.makedirs(posixpath.dirname(f"{target}/{key}"), exist_ok=True)
        files.cp_file(f"{source}/{key}", f"{target}/{key}")

    for_each(copy, (key for key, _ in walk(assembled) if not key.endswith("zarr.json")))
    for_each(copy, (key for key, _ in walk(assembled) if key.endswith("/zarr.json")))
    copy("zarr.json")
