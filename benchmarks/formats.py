"""Every image in a folder through the command, to Zarr and to TIFF, with each result checked.

    python -m benchmarks.formats FOLDER SCRATCH [--keep] [--refusals FILE] [-- DENOISE_FLAGS]

A result must have its input's shape, dtype and nodata value, the same invalid pixels with the same values,
and the same alpha. A refusal must be one message with exit status 2. Anything else is a failure.
"""

import argparse
import json
import os
import shutil
import subprocess
import sys
import tempfile
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import numpy as np

from pipeline.errors import InputError
from pipeline.formats import open_source
from pipeline.image import Image, boxes
from pipeline.image.planes import channels_in, read_stored

_NOT_IMAGES = {".tsv", ".csv", ".md", ".txt", ".json"}
_BLOCK_SAMPLES = 2**24


def inputs(folder: Path) -> Iterator[Path]:
    """A multi-file set counts once."""
    members: set[str] = set()
    for parent, folders, files in os.walk(folder):
        stores = [name for name in folders if name.lower().endswith(".zarr")]
        folders[:] = sorted(set(folders) - set(stores))
        for path in (Path(parent, name) for name in sorted(stores + files)):
            if path.suffix.lower() not in _NOT_IMAGES and str(path) not in members:
                with suppress(InputError):
                    source = open_source(str(path))
                    members.update(map(str, source.files) if source.ome else ())
                yield path


def compare(before: Image, after: Image) -> tuple[int, int]:
    """How many valid samples there are, and how many of them changed. Raises ValueError at a fault."""
    long = [[size for size in image.shape if size > 1] for image in (before, after)]
    widened = before.dtype == np.float16 and after.dtype == np.float32
    if long[0] != long[1] and not _same_planes(before, after):
        raise ValueError(f"the shape {before.shape} became {after.shape}")
    if before.dtype != after.dtype and not widened:
        raise ValueError(f"{before.dtype} became {after.dtype}")
    # NaN is invalid whether or not it is declared.
    if before.nodata != after.nodata and not np.isnan(before.nodata or 0):
        raise ValueError(f"nodata {before.nodata} became {after.nodata}")
    depth = np.prod([size for size, axis in zip(before.shape, before.axes, strict=True) if axis not in "YX"])
    side = max(64, int((_BLOCK_SAMPLES / depth) ** 0.5) // 512 * 512 or 256)
    total = changed = 0
    for y, x in boxes([before.shape[before.axes.index(axis)] for axis in "YX"], [side, side]):
        (old, valid, alpha), (new, still_valid, _) = (_block(image, y, x) for image in (before, after))
        if not np.array_equal(valid, still_valid):
            raise ValueError(f"{np.count_nonzero(valid != still_valid)} pixels changed validity")
        kept = ~valid | alpha
        if not np.array_equal(old[kept], new[kept], equal_nan=True):
            raise ValueError("invalid pixels or alpha changed")
        total += int(np.count_nonzero(~kept))
        changed += int(np.count_nonzero((old != new) & ~kept))
    return total, changed


def _same_planes(before: Image, after: Image) -> bool:
    """OME-Zarr has one order of axes, and one axis for channels and samples."""
    old, new = (
        dict(zip(image.axes.replace("S", "C"), image.shape, strict=True)) for image in (before, after)
    )
    return {axis: size for axis, size in old.items() if size > 1} == {a: n for a, n in new.items() if n > 1}


def _block(image: Image, y: slice, x: slice) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """All planes and channels of a window, where they are valid, and which channel is alpha."""
    box = tuple(
        {"Y": y, "X": x}.get(axis, slice(0, size)) for axis, size in zip(image.axes, image.shape, strict=True)
    )
    pixels, valid = read_stored(image, box)
    alpha = np.array([channel is None for channel in channels_in(image, box)])[:, None, None]
    return pixels, np.ones(pixels.shape, bool) if valid is None else valid, alpha


def run(path: Path, output: Path, flags: list[str]) -> tuple[str, str]:
    """The outcome, and what there is to say of it."""
    command = [
        sys.executable,
        "-m",
        "pipeline",
        "denoise",
        path,
        "-o",
        output,
        "--json",
        "--overwrite",
        *flags,
    ]
    job = subprocess.run(list(map(str, command)), capture_output=True, text=True)
    if job.returncode == 2 and "Traceback" not in job.stderr and not output.exists():
        return "refused", job.stderr.strip()
    if job.returncode:
        return "FAILED", f"exit status {job.returncode}\n{job.stderr}"
    try:
        pairs = zip(open_source(str(path)).images, open_source(str(output)).images, strict=True)
        total, changed = np.sum([compare(*pair) for pair in pairs], axis=0)
    except ValueError as error:
        return "FAILED", str(error)
    warnings = "".join(f"\n      {warning}" for warning in json.loads(job.stdout).get("warnings", []))
    return "ok", f"{changed / max(total, 1):.0%} of {total:,} valid samples changed{warnings}"


def main() -> int:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("folder", type=Path)
    parser.add_argument("scratch", type=Path, help="where the outputs are written")
    parser.add_argument("--keep", action="store_true", help="keep the outputs, to look at them")
    parser.add_argument("--refusals", type=Path, help="write each refusal and its message to this file")
    parser.add_argument("flags", nargs="*", help="after --, flags for the denoise command")
    options = parser.parse_intermixed_args()
    options.scratch.mkdir(parents=True, exist_ok=True)
    outcomes: Counter[str] = Counter()
    refusals: dict[tuple[Path, str], list[str]] = {}
    for path in inputs(options.folder):
        name, prefix = path.relative_to(options.folder), ""
        with suppress(InputError):
            prefix = ".ome" * open_source(str(path)).ome
        folder = Path(tempfile.mkdtemp(prefix=f"{path.name}.", dir=options.scratch))
        for suffix in (f"{prefix}.zarr", f"{prefix}.tif"):
            outcome, remark = run(path, folder / f"out{suffix}", options.flags)
            outcomes[outcome] += 1
            print(f"{outcome:8}{name} -> {suffix}: {remark}", flush=True)
            if outcome == "refused":
                refusals.setdefault((name, remark), []).append(suffix)
        if not options.keep:
            shutil.rmtree(folder)
    print(", ".join(f"{count} {outcome}" for outcome, count in outcomes.items()))
    if options.refusals:
        lines = (f"{name} ({', '.join(to)})\n    {message}\n" for (name, message), to in refusals.items())
        options.refusals.write_text("".join(lines))
    return int("FAILED" in outcomes or not outcomes)


if __name__ == "__main__":
    sys.exit(main())
