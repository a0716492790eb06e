import pickle
import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import fsspec
import imagecodecs
import numpy as np
import pytest
import rasterio
import tifffile
from hypothesis import given, settings
from hypothesis import strategies as st

from pipeline.errors import InputError
from pipeline.formats import open_source
from pipeline.formats.tiff import segments
from tests.formats.tiff.samples import geotiff, grey_page, handmade, noise, opened, pixels_of


def boxes(shape):
    span = [st.lists(st.integers(0, size), min_size=2, max_size=2, unique=True) for size in shape]
    return st.tuples(*(each.map(lambda ends: slice(*sorted(ends))) for each in span))


@settings(max_examples=150, derandomize=True, deadline=None)
@given(st.data())
def test_any_window_of_any_layout_is_what_was_written(tmp_path_factory, data):
    axes = data.draw(st.sampled_from(["YX", "YXS", "SYX", "ZYX", "TCYXS", "TSYX"]))
    sizes = {"Y": st.integers(2, 50), "X": st.integers(2, 50), "S": st.integers(2, 5)}
    shape = tuple(data.draw(sizes.get(letter, st.integers(1, 3))) for letter in axes)
    array = noise(shape, data.draw(st.sampled_from(["u1", "i1", "u2", "i2", "u4", "i8", "f2", "f4", "f8"])))
    compression = data.draw(st.sampled_from([None, None, "lzw", "zlib", "zstd", "packbits"]))
    path = tmp_path_factory.mktemp("layout") / "a.tif"
    tifffile.imwrite(
        path,
        array,
        photometric="minisblack",
        planarconfig=("contig" if axes[-1] == "S" else "separate") if "S" in axes else None,
        metadata={"axes": axes},
        compression=compression,
        predictor=compression == "zlib" and array.itemsize < 8 and data.draw(st.booleans()),
        byteorder=data.draw(st.sampled_from("<>")),
        bigtiff=data.draw(st.booleans()),
        **data.draw(st.sampled_from([{}, {"tile": (16, 32)}, {"rowsperstrip": 1}, {"rowsperstrip": 7}])),
    )
    if data.draw(st.booleans()):
        fsspec.filesystem("memory").pipe_file("/layouts/a.tif", path.read_bytes())
        path = "memory://layouts/a.tif"
    image = opened(path)
    assert (image.shape, image.axes, image.dtype) == (shape, axes, array.dtype)
    for _ in range(3):
        box = data.draw(boxes(shape))
        np.testing.assert_array_equal(image.pixels[box], array[box], strict=True)


@pytest.mark.parametrize("shape", [(1, 1), (1, 9), (9, 1), (3, 1, 9), (1, 4, 5)])
def test_axes_of_length_one_are_kept(tmp_path, shape):
    tifffile.imwrite(tmp_path / "a.tif", noise(shape), photometric="minisblack")
    np.testing.assert_array_equal(pixels_of(opened(tmp_path / "a.tif")), noise(shape), strict=True)


@pytest.mark.parametrize("compression", [None, "zlib"])
def test_a_volume_in_deep_tiles_is_read_layer_by_layer(tmp_path, compression):
    array = noise((5, 20, 40))
    tifffile.imwrite(tmp_path / "a.tif", array, volumetric=True, tile=(2, 16, 16), compression=compression)
    np.testing.assert_array_equal(
        opened(tmp_path / "a.tif").pixels[np.s_[1:5, 3:20, 9:40]], array[1:, 3:, 9:]
    )


@pytest.mark.parametrize("options", [{}, {"compress": "lzw"}, {"tiled": True}])
@pytest.mark.parametrize(("bits", "dtype"), [(4, "u1"), (10, "u2"), (12, "u2")])
def test_packed_samples_are_unpacked(tmp_path, bits, dtype, options):
    array = np.random.default_rng(0).integers(0, 2**bits, (1, 30, 37), dtype)
    geotiff(tmp_path / "a.tif", array, nbits=bits, **options).close()
    np.testing.assert_array_equal(opened(tmp_path / "a.tif").pixels[np.s_[3:29, 5:37]], array[0, 3:29, 5:])


@pytest.mark.parametrize("compress", ["lerc", "lerc_deflate", "lerc_zstd"])
@pytest.mark.parametrize(("count", "interleave"), [(1, "band"), (3, "band"), (3, "pixel")])
def test_lerc_keeps_its_nan(tmp_path, compress, count, interleave):
    array = noise((count, 40, 50), "f4")
    array[:, 5:9, 7:30] = np.nan
    array[0, 20, 20] = np.nan
    geotiff(tmp_path / "a.tif", array, compress=compress, interleave=interleave).close()
    image = opened(tmp_path / "a.tif")
    read = np.moveaxis(pixels_of(image), -1, 0) if image.axes == "YXS" else pixels_of(image)
    np.testing.assert_array_equal(read.reshape(array.shape), array)


def test_ycbcr_jpeg_is_read_as_rgb(tmp_path):
    ramp = np.indices((64, 64)).sum(axis=0)
    array = np.stack([ramp + 100, ramp, 130 - ramp]).astype("u1")
    geotiff(tmp_path / "a.tif", array, compress="jpeg", photometric="ycbcr", jpeg_quality=95).close()
    image = opened(tmp_path / "a.tif")
    assert image.colour
    assert np.abs(np.moveaxis(pixels_of(image), -1, 0) - array.astype(int)).max() < 6


@pytest.mark.parametrize(("compression", "stored"), [(33003, (124, 86, 182)), (33005, (200, 100, 50))])
def test_jpeg_2000_slides_are_read_as_rgb(tmp_path, compression, stored):
    tile = imagecodecs.jpeg2k_encode(np.full((32, 32, 3), stored, "u1"), codecformat="j2k", mct=False)
    tags = {256: 32, 257: 32, 258: 8, 259: compression, 262: 2, 277: 3}
    handmade(tmp_path / "a.svs", [(tile, tags)])
    assert np.abs(pixels_of(opened(tmp_path / "a.svs")) - np.array([200, 100, 50])).max() <= 1


@pytest.mark.parametrize("options", [{}, {"compress": "deflate"}])
@pytest.mark.parametrize("nodata", [None, -9999])
def test_absent_tiles_read_as_nodata_or_zero(tmp_path, nodata, options):
    array = np.full((1, 64, 64), nodata or 0, "i2")
    array[0, 20:30, 40:44] = 7
    layout = {"tiled": True, "blockxsize": 16, "blockysize": 16, "sparse_ok": True}
    geotiff(tmp_path / "a.tif", array, nodata=nodata, **layout, **options).close()
    with tifffile.TiffFile(tmp_path / "a.tif") as tiff:
        assert 0 in tiff.pages[0].databytecounts
    with rasterio.open(tmp_path / "a.tif") as dataset:
        np.testing.assert_array_equal(pixels_of(opened(tmp_path / "a.tif")), dataset.read(1))


@pytest.mark.parametrize("layout", [{"rowsperstrip": 1}, {"rowsperstrip": 200}, {"tile": (48, 48)}])
def test_each_segment_is_decoded_once_for_all_windows_and_threads(tmp_path, monkeypatch, layout):
    array = noise((200, 400, 6))
    options = {"photometric": "minisblack", "planarconfig": "contig", "compression": "zlib"}
    tifffile.imwrite(tmp_path / "a.tif", array, **options, **layout)
    decoded, decode = [], segments.decode
    monkeypatch.setattr(segments, "decode", lambda *given: decoded.append(given[2]) or decode(*given))
    image = opened(tmp_path / "a.tif")
    windows = [
        np.s_[y : y + 80, x : x + 80, s : s + 2] for y in (0, 60, 120) for x in (0, 60, 300) for s in (0, 4)
    ]
    with ThreadPoolExecutor(4) as pool:
        for box, read in zip(windows, pool.map(image.pixels.__getitem__, windows), strict=True):
            np.testing.assert_array_equal(read, array[box])
    assert len(decoded) == len(set(decoded)) > 0


@pytest.mark.parametrize(
    ("shape", "layout"),
    [
        ((4000, 4000), {}),
        ((4000, 4000), {"rowsperstrip": 1, "compression": "zstd"}),
        ((4000, 4000), {"rowsperstrip": 4000, "compression": "zstd"}),
        ((400, 400, 127), {"planarconfig": "contig"}),
        ((400, 400, 127), {"planarconfig": "contig", "tile": (128, 128), "compression": "zstd"}),
    ],
)
def test_a_read_allocates_no_more_than_it_declares(tmp_path, shape, layout):
    tifffile.imwrite(tmp_path / "a.tif", np.ones(shape, "u2"), photometric="minisblack", **layout)
    image = opened(tmp_path / "a.tif")
    tracemalloc.start()
    window = image.pixels[np.s_[10:390, 10:390, 0:2][: len(shape)]]
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak - window.nbytes <= image.read_bytes
    if layout.get("rowsperstrip") != 4000:
        assert image.read_bytes < 2**24


def test_pixels_pickle_small_and_open_again(tmp_path):
    array = noise((3000, 8))
    tifffile.imwrite(tmp_path / "a.tif", array, rowsperstrip=1, compression="zlib")
    sent = pickle.dumps(opened(tmp_path / "a.tif").pixels)
    assert len(sent) < 1000
    np.testing.assert_array_equal(pickle.loads(sent)[np.s_[5:9, 0:8]], array[5:9])
    tifffile.imwrite(tmp_path / "a.tif", array + 1, tile=(16, 16))
    sent = pickle.dumps(opened(tmp_path / "a.tif").pixels)
    np.testing.assert_array_equal(pickle.loads(sent)[np.s_[5:9, 0:8]], array[5:9] + 1)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"metadata": None},
        {"metadata": None, "compression": "zlib"},
        {"compression": "zlib", "tile": (16, 16)},
        {"imagej": True},
        {"imagej": True, "truncate": True},
        {"imagej": True, "compression": "zlib"},
        {"ome": True},
    ],
    ids=str,
)
def test_a_file_cut_anywhere_is_refused_or_still_whole(tmp_path, options):
    array, path = noise((5, 6, 7)), tmp_path / "a.tif"
    tifffile.imwrite(path, array, **options)
    content, refused = path.read_bytes(), 0
    for length in range(1, len(content), 13):
        path.write_bytes(content[:length])
        try:
            np.testing.assert_array_equal(pixels_of(opened(path)), array, err_msg=f"cut at {length}")
        except InputError as error:
            refused += "a.tif" in str(error)
    assert refused > array.nbytes // 13


@pytest.mark.parametrize("compression", ["zlib", "zstd", "lzw", "jpeg", "png"])
def test_corrupt_data_is_refused_with_the_files_name(tmp_path, compression):
    path = tmp_path / "a.tif"
    tifffile.imwrite(path, noise((64, 64), "u1"), compression=compression)
    path.write_bytes(path.read_bytes()[:-900] + b"\xff" * 900)
    with pytest.raises(InputError, match=r"a\.tif is truncated or damaged"):
        pixels_of(opened(path))


@pytest.mark.parametrize(
    ("tags", "message"),
    [
        ({259: 8}, "in one piece.*in tiles"),
        ({259: 1}, "truncated"),
        ({259: 8, 278: 1}, "too few strips"),
    ],
)
def test_a_header_that_claims_a_terapixel_is_refused_on_opening(tmp_path, tags, message):
    handmade(tmp_path / "a.tif", [grey_page(noise((4, 4)), {256: 10**6, 257: 10**6, 278: 10**6} | tags)])
    with pytest.raises(InputError, match=message):
        open_source(str(tmp_path / "a.tif"))


@pytest.mark.parametrize("layout", [{"rowsperstrip": 16}, {"tile": (16, 32)}])
@pytest.mark.parametrize("codec", ["zlib", "lzw", "zstd", "packbits"])
def test_a_short_segment_is_damage(tmp_path, layout, codec):
    encode = getattr(imagecodecs, f"{codec}_encode")
    pieces = (encode(noise((rows, 32)).tobytes()) for rows in (16, 9, 16))
    tifffile.imwrite(tmp_path / "a.tif", pieces, shape=(48, 32), dtype="u2", compression=codec, **layout)
    with pytest.raises(InputError, match="damaged"):
        pixels_of(opened(tmp_path / "a.tif"))
