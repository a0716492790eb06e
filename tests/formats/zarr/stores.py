"""Small stores to read, and a run whose "denoising" is easy to recognise."""

import json
import warnings
from pathlib import Path

import numpy as np
import zarr

from pipeline.formats import Target, check_output, write_output
from pipeline.image import Image, Source
from pipeline.storage import parse

REPORT = {"method": "bm3d", "seconds": 1.5}
TYPES = {"t": "time", "c": "channel"}


def noise(*shape, dtype="uint16"):
    return np.random.default_rng(shape).integers(1, 100, shape).astype(dtype)


def read(image, pixels=None):
    return (image.pixels if pixels is None else pixels)[tuple(slice(0, n) for n in image.shape)]


def source_of(*images):
    return Source(parse("input.tif"), images, ())


def image_of(pixels, axes, **fields):
    return Image(pixels, pixels.shape, pixels.dtype, axes, **fields)


def stage(source, folder, dtype=None):
    """Arrays as a run leaves them, in which 100 was added to all but nodata."""
    staged = []
    for number, image in enumerate(source.images):
        pixels = read(image)
        staged.append(str(folder / "staged" / str(number)))
        zarr.create_array(
            Path(staged[-1]),
            data=np.where(pixels == image.nodata, pixels, pixels + 100).astype(dtype or image.dtype),
            chunks=[min(n, 256) for n in image.shape],
            shards=[min(n, 256) * 2 for n in image.shape],
            overwrite=True,
        )
    return list(map(parse, staged))


def run(source, output, dtype=None, zarr_format=3):
    """Write `output`, and return the warnings."""
    found = check_output(source, target := Target(parse(output), dtype and np.dtype(dtype), zarr_format))
    write_output(source, stage(source, output.parent, dtype), target, target.path, REPORT)
    return found


def ome_group(path, version, **metadata):
    group = zarr.open_group(path, mode="a", zarr_format=3 if version == "0.5" else 2)
    group.attrs.update({"ome": {"version": version, **metadata}} if version == "0.5" else metadata)
    return group


def ome_image(path, version, axes, *levels, scales=None, name=None, **metadata):
    scales = scales or [[0.5 * 2**n if axis in "yx" else 1.0 for axis in axes] for n in range(len(levels))]
    entry = {
        "axes": [
            {"name": axis, "type": TYPES.get(axis, "space")}
            | ({"unit": "micrometer"} if axis in "yx" else {})
            for axis in axes
        ],
        "datasets": [
            {"path": str(number), "coordinateTransformations": [{"type": "scale", "scale": scale}]}
            for number, scale in enumerate(scales)
        ],
    }
    entry |= ({} if version == "0.5" else {"version": version}) | ({"name": name} if name else {})
    group = ome_group(path, version, multiscales=[entry], **metadata)
    for number, level in enumerate(levels):
        group.create_array(str(number), data=level, dimension_names=list(axes) if version == "0.5" else None)
    return group


def plate(path, version):
    wells = [{"path": f"B/{name}", "rowIndex": 0, "columnIndex": n} for n, name in enumerate(["03", "04"])]
    layout = {"rows": [{"name": "B"}], "columns": [{"name": "03"}, {"name": "04"}], "wells": wells}
    ome_group(path, version, plate=layout | {"version": version})
    zarr.open_group(path / "B", mode="a", zarr_format=3 if version == "0.5" else 2)
    for number, well in enumerate(wells):
        ome_group(path / well["path"], version, well={"images": [{"path": "0"}], "version": version})
        ome_image(path / well["path"] / "0", version, "yx", noise(8, 10) + number, noise(4, 5))


def save(dataset, path, version, **options):
    # Consolidated metadata and strings of fixed length are not yet in the v3 specification.
    with warnings.catch_warnings(action="ignore"):
        dataset.to_zarr(path, zarr_format=version, **options)
    return str(path)


def edit_json(path, change):
    document = json.loads(path.read_text())
    change(document)
    path.write_text(json.dumps(document))


def snapshot(folder):
    return {str(path.relative_to(folder)): path.read_bytes() for path in folder.rglob("*") if path.is_file()}
