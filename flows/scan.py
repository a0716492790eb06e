"""Finding the images under a folder or prefix, and naming their outputs."""

import os
import posixpath
import re
from collections import Counter
from dataclasses import dataclass, field
from fnmatch import fnmatchcase

from pipeline.errors import InputError
from pipeline.formats.zarr import is_zarr
from pipeline.storage.credentials import plain_errors, redact
from pipeline.storage.files import is_local, locate

_IMAGE_SUFFIX = re.compile(
    r"(\.ome)?\.(tiff?|btf|tf[28]|gtiff?|svs|ndpi|scn|bif|qptiff|lsm|stk|png|jpe?g|zarr(\.zip)?)$"
    r"|\.companion\.ome$",
    re.IGNORECASE,
)
_OUTPUT = re.compile(r"\.denoised(\.ome)?\.(zarr|tiff?)$|\.(zarr|tiff?)\.partial$", re.IGNORECASE)


@dataclass
class Scan:
    """Names are relative to `folder`, with forward slashes."""

    folder: str
    images: list[str] = field(default_factory=list)
    others: list[str] = field(default_factory=list)
    """What is not named like an image."""
    unreadable: dict[str, str] = field(default_factory=dict)
    """Subfolders that cannot be listed, and why."""


def scan_folder(folder: str, output: str | None = None, pattern: str = "*") -> Scan:
    """Hidden names, outputs, work folders and the folder `output` are passed over."""
    with plain_errors(folder):
        return _scan(folder, output, pattern)


def _scan(folder: str, output: str | None, pattern: str) -> Scan:
    system, root = locate(folder)
    system.invalidate_cache()
    if not system.isdir(root):
        # A prefix exists only while it holds an object, so an inbox that was emptied is no error.
        if not is_local(folder) and not system.exists(root) and system.isdir(root.partition("/")[0]):
            return Scan(folder)
        raise InputError(f"{folder} is not a folder. Check the path, or call denoise_image for one file.")
    if is_zarr(folder):
        raise InputError(f"{folder} is one Zarr store. Call denoise_image for it.")
    scan, pending = Scan(folder), [""]
    while pending:
        parent = pending.pop()
        place = posixpath.join(root, parent).rstrip("/") or "/"
        try:
            entries = system.ls(place, detail=True)
        except FileNotFoundError:  # It was moved away since its parent was listed.
            continue
        except OSError as error:
            scan.unreadable[parent or "."] = redact(f"It cannot be listed: {error.strerror or error}.")
            continue
        for entry in entries:
            leaf = posixpath.basename(entry["name"])
            name = posixpath.join(parent, leaf)
            path = under(folder, name)
            # An object store may list a folder's own marker among its entries.
            if not leaf or entry["name"] == place or leaf.startswith(".") or _OUTPUT.search(leaf):
                continue
            is_folder = entry["type"] == "directory" and not entry.get("islink")
            if is_folder and output and _same_place(path, output):
                continue
            if is_zarr(path) or leaf.lower().endswith(".zarr") if is_folder else _IMAGE_SUFFIX.search(leaf):
                if fnmatchcase(name.lower(), pattern.lower()):
                    scan.images.append(name)
            else:
                (pending if is_folder else scan.others).append(name)
    # A set of files is denoised once, under the first of its names, and a companion file names it best.
    scan.images.sort(key=lambda name: (not name.lower().endswith(".companion.ome"), name))
    scan.others.sort()
    return scan


def output_stems(names: list[str]) -> dict[str, str]:
    """Each name without its suffix, unless that would give two images one output, as a.tif and a.png."""
    stems = {name: _IMAGE_SUFFIX.sub("", name) for name in names}
    # Some file systems ignore case.
    counts = Counter(stem.lower() for name in names for stem in {name, stems[name]})
    return {name: stem if counts[stem.lower()] == 1 else name for name, stem in stems.items()}


def under(folder: str, name: str) -> str:
    return os.path.join(folder, name) if is_local(folder) else f"{folder.rstrip('/')}/{name}"


def _same_place(one: str, other: str) -> bool:
    if is_local(one) and is_local(other):
        return os.path.realpath(one) == os.path.realpath(other)
    return one.rstrip("/") == other.rstrip("/")
