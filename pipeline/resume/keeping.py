"""A result whose input is gone cannot be made again, so it makes way under another name."""

import itertools
import time
from collections.abc import Sequence

from pipeline.resume.publishing import is_half_copied, move_into_place
from pipeline.resume.stored_report import read_report
from pipeline.storage import Place


def keep_aside(output: Place, sidecars: Sequence[Place]) -> Place:
    """Returns the new name, which says when the result was written. A repeat after a kill finds the same."""
    stem, report = output.name.rpartition(".denoised")[0], read_report(output)
    files = [output / name for name in output.holding(["zarr.json", ".zattrs"])] if output.is_folder() else []
    written = time.strftime("%Y%m%dT%H%M%SZ", time.gmtime([*files, output][0].await_details().changed or 0))

    def renamed(file: Place, tag: str) -> Place:
        return output.parent / f"{stem}.earlier-{tag}{file.name[len(stem) :]}"

    def is_free(kept: Place) -> bool:
        # At a URL it is copied, and so is under both names until the new result takes its place.
        is_copy = not kept.is_local and report is not None and read_report(kept) == report
        return not kept.exists() or is_half_copied(kept) or is_copy

    tags = itertools.chain([written], (f"{written}-{number}" for number in itertools.count(2)))
    tag = next(tag for tag in tags if is_free(renamed(output, tag)))
    for file in (*sidecars, output):
        move_into_place(file, renamed(file, tag))
    return renamed(output, tag)
