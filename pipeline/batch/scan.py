"""Finding the images under a folder or prefix, and naming their outputs."""

import glob
import os
import posixpath
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from fnmatch import fnmatchcase
from typing import NamedTuple

from pipeline.errors import InputError
from pipeline.formats import IMAGE_SUFFIX, is_one_image, is_passed_over
from pipeline.formats.suffixes import OUTPUT_NAME
from pipeline.formats.zarr.reader import is_zarr
from pipeline.storage import Place, parse
from pipeline.storage.credentials import plain_errors, redact


class Entry(NamedTuple):
    name: str
    """How the user knows it."""
    path: Place
    stem: str
    """Its output's path within the folder for the outputs, without the endings."""


@dataclass
class Scan:
    subject: str
    images: list[Entry] = field(default_factory=list)
    others: list[Entry] = field(default_factory=list)
    """What is not named like an image."""
    unreadable: dict[str, str] = field(default_factory=dict)
    """Folders that cannot be listed, and why."""


def scan_folder(folder: Place, output: Place | None = None, pattern: str = "*") -> Scan:
    """Names are relative to `folder`. Hidden ones, outputs, work folders and `output` are passed over."""
    scan = Scan(f"{folder.absolute()} {pattern}")
    with plain_errors(folder):
        if not folder.is_folder():
            if _is_empty_prefix(folder):
                return scan
            raise InputError(f"{folder} is not a folder. Check the path, or call denoise_image for one file.")
        if is_zarr(folder):
            raise InputError(f"{folder} is one Zarr store. Call denoise_image for it.")
        _descend(scan, folder, output, pattern)
    scan.others.sort(key=lambda entry: entry.name)
    return _with_stems(scan)


def scan_inputs(inputs: Sequence[str], output: Place, pattern: str = "*") -> Scan:
    """Files and folders. Names are their paths, and a file that is given counts as an image."""
    scan = Scan(pattern)
    for path in (parse(match) for text in inputs for match in _expanded(text)):
        found = Scan("")
        try:
            with plain_errors(path):
                if OUTPUT_NAME.search(path.name) and path.is_within(output):  # A shell's * finds these too.
                    found.others.append(Entry("", path, ""))
                elif path.can_list and path.is_folder():
                    _descend(found, path, output, pattern)
                elif path.can_list and path.text.endswith("/") and _is_empty_prefix(path):
                    continue
                elif _matches(path.name, pattern) or _matches(path.text, pattern):
                    found.images.append(Entry("", path, path.name))
        except (InputError, OSError) as error:
            found.unreadable[""] = redact(str(error))
        scan.subject += f" {path.absolute()}"
        scan.images += [entry._replace(name=entry.path.text) for entry in found.images]
        scan.others += [entry._replace(name=entry.path.text) for entry in found.others]
        scan.unreadable |= {(path / name).text: cause for name, cause in found.unreadable.items()}
    scan.images = _told_apart(scan.images)
    return _with_stems(scan)


def _descend(scan: Scan, folder: Place, output: Place | None, pattern: str) -> None:
    pending = [""]
    while pending:
        parent = pending.pop()
        here = folder / parent
        try:
            if here.name.lower().endswith(".zarr") or is_one_image(here):
                if _matches(name := parent or here.name, pattern):
                    scan.images.append(Entry(name, here, name))
                continue
            entries = here.entries()
        except OSError as error:
            scan.unreadable[parent or "."] = redact(f"It cannot be listed: {error.strerror or error}.")
            continue
        for leaf, details in entries.items():
            if is_passed_over(leaf):
                continue
            name, path = posixpath.join(parent, leaf), here / leaf
            if details.is_folder and not (path.is_local and os.path.islink(path.text)):
                if not (output and path.is_within(output) and output.is_within(path)):
                    pending.append(name)
            elif not IMAGE_SUFFIX.search(leaf):
                scan.others.append(Entry(name, path, name))
            elif _matches(name, pattern):
                scan.images.append(Entry(name, path, name))


def _with_stems(scan: Scan) -> Scan:
    stems = output_stems([entry.stem for entry in scan.images])
    # A set of files is denoised once, under the first of its names, and a companion file names it best.
    scan.images.sort(key=lambda entry: (not entry.name.lower().endswith(".companion.ome"), entry.name))
    scan.images = [entry._replace(stem=stems[entry.stem]) for entry in scan.images]
    return scan


def _told_apart(entries: list[Entry]) -> list[Entry]:
    """Each file once. Those of one name in several inputs get the names of their folders before it."""
    paths = {identity(entry.path): entry for entry in reversed(entries)}
    while True:
        counts = Counter(entry.stem for entry in paths.values())
        longer = {
            path: entry._replace(stem="/".join(parts[-depth - 1 :]))
            for path, entry in paths.items()
            if counts[entry.stem] > 1
            and len(parts := re.findall(r"[^/\\:]+", redact(path))) > (depth := entry.stem.count("/") + 1)
        }
        if not longer:
            return list(paths.values())
        paths |= longer


def identity(path: Place) -> str:
    """The same for all plain spellings of a path."""
    return os.path.abspath(path.text) if path.is_local else path.text


def _expanded(text: str) -> list[str]:
    """Not every shell expands a pattern."""
    if not text:
        raise InputError("An input is empty. Give the path of an image or of a folder.")
    return [text] if "://" in text or os.path.lexists(text) else sorted(glob.glob(text)) or [text]


def _matches(name: str, pattern: str) -> bool:
    return fnmatchcase(name.lower(), pattern.lower())


def output_stems(names: list[str]) -> dict[str, str]:
    """Each name without its suffix, unless that would give two images one output, as a.tif and a.png."""
    stems = {name: IMAGE_SUFFIX.sub("", name) for name in names}
    # Some file systems ignore case.
    counts = Counter(stem.lower() for name in names for stem in {name, stems[name]})
    return {name: stem if counts[stem.lower()] == 1 else name for name, stem in stems.items()}


def _is_empty_prefix(place: Place) -> bool:
    """A prefix exists only while it holds an object, so an inbox that was emptied is no error."""
    return not place.is_local and not place.exists() and _has_bucket(place)


def _has_bucket(prefix: Place) -> bool:
    if prefix.parent.name:
        return _has_bucket(prefix.parent)
    try:
        return prefix.is_folder()
    except PermissionError:  # The credentials are for the prefix alone.
        return True
