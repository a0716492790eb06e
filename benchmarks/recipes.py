"""Simulate the samples of docs/recipes.md in a folder, and run that page's commands there.

The previews are the page's pictures: copy them to docs/recipes/. It needs the extra `medical`.
"""

import argparse
import os
import re
import shlex
import shutil
import sys
from pathlib import Path

import nibabel
import numpy as np
import rasterio
import tifffile
from scipy import ndimage, spatial

from engine.simd import Array
from pipeline.commands.cli import main as tiledenoise

_ROOT = Path(__file__).parents[1]
_SIDE = 384
_draws = np.random.default_rng(0)


def clouds(shape: tuple[int, ...], width: float) -> Array:
    """A smooth random field, of unit variance."""
    field = ndimage.gaussian_filter(_draws.normal(size=shape), width, mode="wrap")
    return field / field.std()


def nuclei(shape: tuple[int, ...], width: float) -> Array:
    """From 0 between them to about 1 within."""
    inside = ndimage.gaussian_filter(1.0 * (clouds(shape, width) > 1), 1)
    return inside * (1 + 0.2 * clouds(shape, 2)).clip(0)


def write_stack() -> None:
    photons = _draws.poisson(2 + 12 * nuclei((24, _SIDE, _SIDE), 7))
    counts = 100 + 4 * photons + _draws.normal(0, 3, photons.shape)
    tifffile.imwrite("stack.ome.tif", counts.round().astype(np.uint16), metadata={"axes": "ZYX"})


def write_slide() -> None:
    stains = np.dstack([nuclei((_SIDE, _SIDE), 5), (0.5 + 0.3 * clouds((_SIDE, _SIDE), 4)).clip(0)])
    light = 230 * np.exp(-stains @ [[0.9, 1.0, 0.4], [0.1, 0.9, 0.3]])
    pixels = (light + _draws.normal(0, 9, light.shape)).round().clip(0, 255).astype(np.uint8)
    tifffile.imwrite("slide.tif", pixels, tile=(128, 128), resolution=(4e4, 4e4), resolutionunit="CENTIMETER")


def write_radar() -> None:
    places = np.moveaxis(np.indices((_SIDE, _SIDE)), 0, -1)
    _, field = spatial.KDTree(_draws.uniform(0, _SIDE, (90, 2))).query(places, p=1)
    intensity = _draws.uniform(0.03, 0.3, 90)[field] * _draws.gamma(4, 1 / 4, field.shape)
    place = {"crs": "EPSG:32633", "transform": rasterio.Affine(10, 0, 5e5, 0, -10, 5e6)}
    with rasterio.open("radar.tif", "w", "GTiff", _SIDE, _SIDE, 1, dtype="float32", **place) as file:
        file.write(intensity.astype(np.float32), 1)


def write_head() -> None:
    x, y, z = np.ogrid[-96:96, -96:96, -12:12]
    radius = np.sqrt((x / 70) ** 2 + (y / 86) ** 2 + (z / 70) ** 2)
    brain = 500 + 200 * np.tanh(3 * clouds(radius.shape, 4))
    signal = ndimage.gaussian_filter(
        np.select([radius < 0.85, radius < 0.93, radius < 1], [brain, 80, 800]), 0.7
    )
    magnitude = np.hypot(signal + _draws.normal(0, 70, signal.shape), _draws.normal(0, 70, signal.shape))
    nibabel.save(nibabel.Nifti1Image(magnitude.astype(np.int16), np.eye(4)), "head.nii.gz")


def write_frame() -> None:
    fibres = np.exp(-((clouds((_SIDE, _SIDE), 12) / 0.12) ** 2))
    counts = 100 + 2 * _draws.poisson(8 + 30 * fibres) + _draws.normal(0, 2, fibres.shape)
    os.mkdir("incoming")
    tifffile.imwrite("incoming/frame.tif", counts.round().astype(np.uint16))


def main(folder: Path) -> int:
    shutil.copytree(_ROOT / "configs", folder / "configs")
    os.chdir(folder)
    for write in (write_stack, write_slide, write_radar, write_head, write_frame):
        write()
    for command in re.findall("^tiledenoise (.*)", (_ROOT / "docs/recipes.md").read_text(), re.MULTILINE):
        print("$ tiledenoise", command, flush=True)
        if status := tiledenoise(shlex.split(command)):
            return status
    return 0


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="a new one")
    sys.exit(main(parser.parse_args().folder))
