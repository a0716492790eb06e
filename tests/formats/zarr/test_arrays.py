"""Bare arrays, read in windows."""

import pickle
import shutil
import tracemalloc
import zipfile
from concurrent.futures import ThreadPoolExecutor

import fsspec
import imagecodecs
import numpy as np
import pytest
import zarr
from hypothesis import given, settings
from hypothesis import strategies as st
from zarr.codecs import BloscCodec, BytesCodec, ShardingCodec

from pipeline.errors import InputError
from pipeline.formats import open_source
from pipeline.formats.zarr.axes import find_axes, named_letters
from pipeline.formats.zarr.reader import is_zarr
from pipeline.storage import parse
from tests.formats.zarr.stores import edit_json, noise, read


def only_image(path):
    (image,) = open_source(str(path)).images
    return image


@pytest.mark.parametrize(
    ("dtype", "options"),
    [
        ("<f4", {"zarr_format": 2, "order": "F"}),
        (">u2", {"zarr_format": 2}),
        ("i2", {"zarr_format": 2, "chunk_key_encoding": {"name": "v2", "separator": "/"}}),
        ("f2", {"compressors": None}),
        ("u1", {"shards": (2, 14, 18)}),
        ("u2", {"serializer": BytesCodec(endian="big")}),
    ],
)
def test_a_window_is_read_in_native_order_from_any_layout(tmp_path, dtype, options):
    pixels = noise(3, 30, 41, dtype=dtype)
    zarr.create_array(tmp_path / "ö [1].ZARR", data=pixels, chunks=(2, 7, 9), **options)
    image = pickle.loads(pickle.dumps(only_image(tmp_path / "ö [1].ZARR")))
    window = image.pixels[1:3, 5:29, 8:41]
    assert window.dtype == image.dtype == np.dtype(dtype).newbyteorder("=")
    assert (window == pixels[1:3, 5:29, 8:41]).all()


@pytest.mark.parametrize(
    ("shape", "names", "axes"),
    [
        ((3, 4), None, "YX"),
        ((9, 9, 3), None, "YXS"),
        ((3, 9, 9), None, "IYX"),
        ((2, 9, 9, 4), None, "IYXS"),
        ((2, 2, 2, 9, 9), None, "TCZYX"),
        ((9, 9, 3), ("z", "y", "x"), "ZYX"),
        ((9, 9, 6), ("y", "x", "band"), "YXC"),
        ((9, 9, 5), ("lon", "lat", "time"), "XYT"),
        ((5, 9, 9), ("height", "y", "x"), "IYX"),
        ((9, 9, 5), ("i", "j", "channel"), "YXC"),
        ((9, 9), ("z", "x"), "YX"),
    ],
)
def test_axes_come_from_names_and_else_from_the_shape(tmp_path, shape, names, axes):
    zarr.create_array(tmp_path, shape=shape, dtype="u1", dimension_names=names)
    image = only_image(tmp_path)
    assert (image.axes, image.colour) == (axes, "S" in axes)


@settings(max_examples=200, deadline=None, derandomize=True)
@given(st.lists(st.tuples(st.integers(1, 5), st.sampled_from([None, *"xyztcsq"])), min_size=2, max_size=8))
def test_any_names_give_distinct_letters_with_a_plane(dimensions):
    shape, names = zip(*dimensions, strict=True)
    axes = find_axes(shape, named_letters(names))
    assert len(set(axes)) == len(shape)
    assert {"Y", "X"} <= set(axes)


@pytest.mark.parametrize(("dtype", "name", "alpha"), [("u1", None, 3), ("u2", None, None), ("u2", "rgba", 3)])
def test_a_fourth_sample_is_alpha_in_eight_bits_or_by_name(tmp_path, dtype, name, alpha):
    zarr.create_array(tmp_path, shape=(8, 8, 4), dtype=dtype, dimension_names=["y", "x", name])
    assert only_image(tmp_path).alpha == alpha


@pytest.mark.parametrize(("fill", "nodata"), [(0, None), (255, None), (-9999, -9999)])
def test_a_fill_value_is_nodata_only_if_it_is_no_intensity(tmp_path, fill, nodata):
    zarr.create_array(tmp_path, shape=(4, 5), dtype="i2", fill_value=fill)
    assert only_image(tmp_path).nodata == nodata


@pytest.mark.parametrize("inside", ["", "deep/data.zarr"])
def test_a_zipped_store_is_read_from_several_threads(tmp_path, inside):
    pixels = noise(64, 64)
    zarr.create_array(tmp_path / "in" / inside, data=pixels, chunks=(8, 8), shards=(16, 64))
    path = shutil.make_archive(str(tmp_path / "data"), "zip", tmp_path / "in")
    image = pickle.loads(pickle.dumps(only_image(path)))
    with ThreadPoolExecutor(4) as pool:
        columns = pool.map(lambda x: image.pixels[0:64, x : x + 4], range(0, 64, 4))
    assert is_zarr(parse(path))
    assert (np.hstack(list(columns)) == pixels).all()


def with_compressor(path, pixels, codec, chunk):
    zarr.create_array(path, data=pixels, chunks=pixels.shape, zarr_format=2)
    edit_json(path / ".zarray", lambda document: document.update(compressor={"id": codec}))
    (path / "0.0").write_bytes(chunk)
    return path


def test_chunks_in_an_image_codec_are_read(tmp_path):
    chunk = imagecodecs.jpeg2k_encode(noise(40, 50), reversible=True)
    image = only_image(with_compressor(tmp_path, noise(40, 50), "imagecodecs_jpeg2k", chunk))
    assert (read(image) == noise(40, 50)).all()


def test_pickled_chunks_are_not_decoded(tmp_path):
    with pytest.raises(InputError, match="stored with pickle"):
        only_image(with_compressor(tmp_path, noise(4, 5), "pickle", pickle.dumps(noise(4, 5))))


def test_a_store_is_read_from_a_url(tmp_path):
    url = f"memory://{tmp_path.name}/a.zarr"
    zarr.create_array(url, data=noise(20, 20), chunks=(5, 5), shards=(10, 10))
    assert (only_image(url).pixels[3:12, 0:7] == noise(20, 20)[3:12, :7]).all()
    fsspec.filesystem("memory").rm(url, recursive=True)


def test_a_root_without_metadata_is_a_store_but_a_folder_of_stores_is_not(tmp_path):
    zarr.open_group(tmp_path / "all/a.zarr/group").create_array("array", data=noise(8, 8))
    assert only_image(tmp_path / "all/a.zarr").name == "group/array"
    assert is_zarr(parse(tmp_path / "all/a.zarr"))
    with pytest.raises(InputError, match="not a Zarr store"):
        open_source(str(tmp_path / "all"))
    (tmp_path / "all/a.zarr/thesis.tex").write_text("precious")
    assert not any(
        is_zarr(parse(tmp_path / name)) for name in ("all", "all/a.zarr", "all/a.zarr/thesis.tex", "no")
    )


def test_matrices_and_labels_beside_an_image_in_a_plain_group_are_no_images(tmp_path):
    group = zarr.open_group(tmp_path)
    for name, shape in {"raw": (30, 40, 3), "affine": (4, 4), "points": (99, 2), "labels": (30, 40)}.items():
        group.create_array(name, data=noise(*shape))
    assert only_image(tmp_path).name == "raw"


def test_a_plane_across_deep_chunks_is_read_within_read_bytes(tmp_path):
    pixels = np.random.default_rng(0).integers(0, 256, (512, 64, 64), np.uint8)
    array = zarr.create_array(
        tmp_path, shape=(512, 512, 512), dtype="u1", chunks=pixels.shape, shards=(512,) * 3, compressors=None
    )
    array[:] = np.tile(pixels, (1, 8, 8))
    image = only_image(tmp_path)
    tracemalloc.start()
    plane = image.pixels[7:8, 0:512, 0:511]
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    shutil.rmtree(tmp_path)
    assert (plane[0] == np.tile(pixels[7], (8, 8))[:, :511]).all()
    assert peak < image.read_bytes < array.nbytes


@pytest.mark.parametrize(
    "layout",
    [
        {"chunks": (20_000, 20_000)},
        {"chunks": (1, 1), "shards": (20_000, 20_000)},
        # A compressor around a shard makes the whole shard the least that can be decoded.
        {"chunks": (20_000, 20_000), "serializer": ShardingCodec(chunk_shape=(100, 100))},
    ],
)
@pytest.mark.filterwarnings("ignore:Combining a `sharding_indexed` codec")
def test_a_chunk_too_large_to_decode_is_refused_with_the_limit(tmp_path, layout):
    zarr.create_array(tmp_path, shape=(20_000, 20_000), dtype="u2", **layout)
    with pytest.raises(InputError, match=r"limit is 256 MiB\. Rechunk"):
        open_source(str(tmp_path))


INDEX_FIRST = ShardingCodec(chunk_shape=(32, 32), codecs=[BytesCodec(), BloscCodec()], index_location="start")


@pytest.mark.parametrize("share", [0, 0.5, 0.99])
@pytest.mark.parametrize(
    "layout",
    [
        {"zarr_format": 2, "compressors": {"id": "blosc"}},
        {"zarr_format": 2, "compressors": {"id": "gzip"}},
        {"compressors": BloscCodec()},
        {"compressors": None},
        {},
        {"shards": (64, 64)},
        {"serializer": INDEX_FIRST, "compressors": None},
    ],
)
def test_a_chunk_that_is_cut_short_is_never_misread(tmp_path, layout, share):
    # Noise over the whole range does not compress, and then Blosc copies it without looking.
    pixels = np.random.default_rng(0).integers(0, 2**16, (64, 64), np.uint16)
    zarr.create_array(tmp_path / "cut.zarr", data=pixels, chunks=(64, 64), **layout)
    chunk = tmp_path / "cut.zarr" / ("0.0" if "zarr_format" in layout else "c/0/0")
    chunk.write_bytes(chunk.read_bytes()[: int(chunk.stat().st_size * share)])
    image = only_image(tmp_path / "cut.zarr")
    for box in (np.s_[0:64, 0:64], np.s_[40:64, 40:64]):
        with pytest.raises(InputError, match=r"cut\.zarr is damaged"):
            image.pixels[box]


def test_a_failing_disk_is_not_blamed_on_the_input(tmp_path):
    zarr.create_array(tmp_path, data=noise(8, 8))
    (tmp_path / "c/0/0").unlink()
    (tmp_path / "c/0/0").symlink_to(tmp_path / "c/0/0")
    with pytest.raises(OSError, match="could not read c/0/0"):
        read(only_image(tmp_path))


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda file: file.write_text(file.read_text()[:40]), "not valid JSON"),
        (lambda file: file.write_text("[]"), "not a JSON object"),
        (lambda file: file.write_text('{"name": "mine"}'), "not that of a Zarr array"),
        (lambda file: file.unlink(), "has chunks but no zarr.json"),
        (lambda file: shutil.rmtree(file.parent), "does not exist"),
        (lambda file: (file.unlink(), shutil.rmtree(file.parent / "c")), "not a Zarr store"),
        (lambda file: edit_json(file, lambda d: d.update(zarr_format=4)), "Zarr format 4"),
        (lambda file: edit_json(file, lambda d: d["codecs"].append({"name": "magic"})), "codec.*magic"),
        (
            lambda file: edit_json(file, lambda d: d["attributes"].update(tiledenoise={"format_version": 2})),
            "newer",
        ),
    ],
)
def test_a_broken_or_foreign_store_is_refused_with_the_cause(tmp_path, damage, message):
    zarr.create_array(tmp_path / "a.zarr", data=noise(8, 8))
    damage(tmp_path / "a.zarr/zarr.json")
    with pytest.raises(InputError, match=message):
        open_source(str(tmp_path / "a.zarr"))


@pytest.mark.parametrize("member", ["zarr.json", "c/0/0"])
def test_a_corrupt_member_of_a_zip_is_named(tmp_path, member):
    zarr.create_array(tmp_path / "in", data=noise(8, 8))
    with zipfile.ZipFile(tmp_path / "a.zip", "w") as archive:
        for key in ("zarr.json", "c/0/0"):
            archive.write(tmp_path / "in" / key, key)
    content = (tmp_path / "in" / member).read_bytes()
    (tmp_path / "a.zip").write_bytes((tmp_path / "a.zip").read_bytes().replace(content, content[::-1]))
    with pytest.raises(InputError, match=rf"a\.zip: {member} cannot be unzipped"):
        read(only_image(tmp_path / "a.zip"))


def test_half_a_zip_is_refused(tmp_path):
    zarr.create_array(tmp_path / "in", data=noise(8, 8))
    path = tmp_path / shutil.make_archive(str(tmp_path / "data"), "zip", tmp_path / "in")
    path.write_bytes(path.read_bytes()[:200])
    with pytest.raises(InputError, match="not a whole zip"):
        open_source(str(path))


@pytest.mark.parametrize(
    ("shape", "dtype", "message"),
    [
        ((8, 8), "bool", "true or false"),
        ((8, 8), "c8", "complex"),
        ((8,), "u1", "two or more"),
        ((0, 8), "u1", "shape"),
    ],
)
def test_an_array_that_is_no_image_is_refused(tmp_path, shape, dtype, message):
    zarr.create_array(tmp_path, shape=shape, dtype=dtype, chunks=(8,) * len(shape))
    with pytest.raises(InputError, match=message):
        open_source(str(tmp_path))


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_version_3_may_use_the_codecs_of_imagecodecs(tmp_path):
    codecs = pytest.importorskip("imagecodecs.zarr", reason="it comes with Python 3.12")
    zarr.create_array(tmp_path, data=noise(20, 30), chunks=(8, 8), serializer=codecs.Png(), compressors=None)
    np.testing.assert_array_equal(read(open_source(str(tmp_path)).images[0]), noise(20, 30))
