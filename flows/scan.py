"""Finding the images under a folder or prefix, and naming their outputs."""

import os
import posixpath
import re
from collections import Counter
from dataclasses import dataclass, field
from fnmatch import fnmatchcase

from pipeline.errors import InputError
from pipeline.formats.zarr.reader import is_zarr
from pipeline.storage import Place, parse
from pipeline.storage.credentials import plain_errors, redact

_IMAGE_SUFFIX = re.compile(
    r"(\.ome)?\.(tiff?|btf|tf[28]|gtiff?|svs|ndpi|scn|bif|qptiff|lsm|stk|png|jpe?g|zarr(\.zip)?)$"
    r"|\.companion\.ome$",
    re.IGNORECASE,
)
_OUTPUT = re.compile(r"\.denoised(\.ome)?\.(zarr|tiff?)$|\.(zarr|tiff?)\.partial$", re.IGNORECASE)


@dataclass
class Scan:
    """Names are relative to `folder`, with forward slashes."""

    folder: Place
    images: list[str] = field(default_factory=list)
    others: list[str] = field(default_factory=list)
    """What is not named like an image."""
    unreadable: dict[str, str] = field(default_factory=dict)
    """Subfolders that cannot be listed, and why."""


def scan_folder(folder: str, output: str | None = None, pattern: str = "*") -> Scan:
    """Hidden names, outputs, work folders and the folder `output` are passed over."""
    with plain_errors(folder):
        return _scan(parse(folder), parse(output) if output else None, pattern)


def _scan(folder: Place, output: Place | None, pattern: str) -> Scan:
    if not folder.is_folder():
        # A prefix exists only while it holds an object, so an inbox that was emptied is no error.
        if not folder.is_local and not folder.exists() and _top(folder).is_folder():
            return Scan(folder)
        raise InputError(f"{folder} is not a folder. Check the path, or call denoise_image for one file.")
    if is_zarr(folder):
        raise InputError(f"{folder} is one Zarr store. Call denoise_image for it.")
    scan, pending = Scan(folder), [""]
    while pending:
        parent = pending.pop()
        try:
            entries = (folder / parent).entries()
        except OSError as error:
            scan.unreadable[parent or "."] = redact(f"It cannot be listed: {error.strerror or error}.")
            continue
        for leaf, details in entries.items():
            if leaf.startswith(".") or _OUTPUT.search(leaf):
                continue
            name = posixpath.join(parent, leaf)
            path = folder / name
            is_folder = details.is_folder and not (path.is_local and os.path.islink(path.text))
            if is_folder and output and path.is_within(output) and output.is_within(path):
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


def _top(prefix: Place) -> Place:
    """Its bucket."""
    return _top(prefix.parent) if prefix.parent.name else prefix
