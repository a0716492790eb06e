"""`make demo`: preview and denoise a large noisy TIFF, or the image given, into demo/."""

import shlex
import sys
from pathlib import Path

import numpy as np
import tifffile

from benchmarks import mosaic
from pipeline.commands.cli import main as tiledenoise
from pipeline.commands.compare import compare_files
from pipeline.job.progress import Progress
from pipeline.job.settings import make_job

_FOLDER = Path("demo")
_SIDE = 8192


def main(image: str | None = None) -> int:
    _FOLDER.mkdir(exist_ok=True)
    if image:
        return _show(image)
    clean, noisy = _FOLDER / "clean.tif", _FOLDER / "noisy.tif"
    print(f"Making {noisy}: {_SIDE} × {_SIDE}, from scikit-image's camera photograph and noise", flush=True)
    _write_clean(clean)
    mosaic.write_tiled(noisy, _SIDE)
    if status := _show(str(noisy)):
        return status
    for label, path in (("before", noisy), ("after", _FOLDER / "noisy.denoised.zarr")):
        result = compare_files(str(clean), str(path), make_job(), mosaic.PEAK, Progress())
        print(f"PSNR {label + ':':7} {result['psnr']:.2f} dB, SSIM {result['ssim']:.3f}", flush=True)
    return 0


def _show(image: str) -> int:
    stem = _FOLDER / Path(image).stem
    return _run("preview", image, "-o", f"{stem}.preview.png") or _run(
        "denoise", image, "-o", f"{stem}.denoised.zarr", "--overwrite"
    )


def _run(*arguments: str) -> int:
    print("$ tiledenoise", shlex.join(arguments), flush=True)
    return tiledenoise(arguments)


def _write_clean(path: Path) -> None:
    side, count = mosaic.SIDE, _SIDE // mosaic.SIDE
    tiles = (mosaic.clean_tile(*index).astype(np.uint16) for index in np.ndindex(count, count))
    tifffile.imwrite(path, tiles, shape=(_SIDE, _SIDE), dtype=np.uint16, tile=(side, side))


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
