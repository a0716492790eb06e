"""Stores on a web server, where nothing can be listed."""

import json

import numpy as np
import pytest
import xarray as xr
import zarr

from pipeline.errors import InputError
from pipeline.formats import open_source
from tests.formats.zarr.stores import image_of, noise, read, run, source_of

PIXELS = noise(2, 40, 600)


@pytest.mark.parametrize("zarr_format", [2, 3])
@pytest.mark.parametrize("count", [1, 3])
def test_ome_zarr_gives_what_it_does_from_a_disk(tmp_path, web, zarr_format, count):
    images = [image_of(PIXELS + n, "CYX", name=f"well {n}", valid=PIXELS > 9) for n in range(count)]
    run(source_of(*images), tmp_path / "in µ.ome.zarr", zarr_format=zarr_format)
    outputs = []
    for place in (tmp_path, web.url):
        output = tmp_path / f"{len(outputs)}" / "out.ome.zarr"
        assert run(open_source(f"{place}/in µ.ome.zarr"), output) == []
        nodes = zarr.open_group(output, mode="r").members(max_depth=None)
        outputs.append({key: node[:] if hasattr(node, "shape") else dict(node.attrs) for key, node in nodes})
    assert sum(key.endswith("labels/valid/0") for key in outputs[0]) == count
    np.testing.assert_equal(*outputs)


@pytest.mark.filterwarnings("ignore:Consolidated metadata")
@pytest.mark.parametrize("zarr_format", [2, 3])
def test_a_plain_group_needs_consolidated_metadata(tmp_path, web, zarr_format):
    dataset = xr.Dataset({"ice": (("t", "y", "x"), PIXELS)}, {"t": [3, 5]})
    for name, consolidated in (("a.zarr", True), ("b.zarr", False)):
        dataset.to_zarr(tmp_path / name, zarr_format=zarr_format, consolidated=consolidated)
    run(open_source(f"{web.url}/a.zarr/"), tmp_path / "out.zarr")
    xr.testing.assert_equal(xr.open_zarr(tmp_path / "out.zarr").load(), dataset + 100)
    with pytest.raises(InputError, match="cannot be listed"):
        open_source(f"{web.url}/b.zarr")


@pytest.mark.parametrize("is_sparse", [False, True])
def test_version_02_nests_its_keys_without_saying_so(tmp_path, web, is_sparse):
    pixels = noise(2, 1, 1, 8, 8) * np.reshape([not is_sparse, 1], (2, 1, 1, 1, 1)).astype("u2")
    group = zarr.open_group(tmp_path / "a.zarr", mode="w", zarr_format=2)
    group.create_array(
        "0", data=pixels, chunks=(1, 1, 1, 4, 4), chunk_key_encoding={"name": "v2", "separator": "/"}
    )
    group.attrs["multiscales"] = [{"version": "0.2", "datasets": [{"path": "0"}]}]
    file = tmp_path / "a.zarr/0/.zarray"
    file.write_text(
        json.dumps({k: v for k, v in json.loads(file.read_text()).items() if "separator" not in k})
    )
    for path in (f"{tmp_path}/a.zarr", f"{tmp_path}/a.zarr/0", f"{web.url}/a.zarr"):
        np.testing.assert_array_equal(read(open_source(path).images[0]), pixels)
