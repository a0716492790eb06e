"""`make demo`: denoise a large noisy TIFF whose clean form is known, or the image given, into demo/."""

import math
import sys
from pathlib import Path

import numpy as np
import zarr

from benchmarks import mosaic
from pipeline.cli import main as tiledenoise

_FOLDER = Path("demo")
_SIDE = 8192


def main(image: str | None = None) -> int:
    _FOLDER.mkdir(exist_ok=True)
    if image:
        return _denoise(Path(image), _FOLDER / f"{Path(image).stem}.denoised.zarr")
    noisy, denoised = _FOLDER / "noisy.tif", _FOLDER / "noisy.denoised.zarr"
    print(f"Making {noisy}: {_SIDE} × {_SIDE}, from scikit-image's camera photograph and noise", flush=True)
    mosaic.write_tiled(noisy, _SIDE)
    if status := _denoise(noisy, denoised):
        return status
    result, side = zarr.open_array(denoised, mode="r"), mosaic.SIDE
    before = _psnr(mosaic.noisy_tile)
    after = _psnr(
        lambda row, column: result[row * side : (row + 1) * side, column * side : (column + 1) * side]
    )
    print(f"PSNR before: {before:.2f} dB\nPSNR after:  {after:.2f} dB")
    return 0


def _denoise(image: Path, output: Path) -> int:
    arguments = ["denoise", str(image), "-o", str(output), "--overwrite"]
    print("$ tiledenoise", *arguments, flush=True)
    return tiledenoise(arguments)


def _psnr(tile_at) -> float:
    tiles = np.ndindex(_SIDE // mosaic.SIDE, _SIDE // mosaic.SIDE)
    error = np.mean([np.mean((tile_at(*index) - mosaic.clean_tile(*index)) ** 2) for index in tiles])
    return 10 * math.log10(mosaic.PEAK**2 / error)


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
