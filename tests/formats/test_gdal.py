"""With no noise to remove, GDAL reads the same from the output as from the input."""

import os
import random

import numpy as np
import pytest
import rasterio
import rasterio.shutil
import tifffile
import zarr
from rasterio.enums import ColorInterp
from rasterio.transform import Affine

import pipeline
from tests.formats.tiff.samples import TRANSFORM, convert, geotiff, noise, opened

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
CRSS = [
    "EPSG:32633",
    "EPSG:4326",
    "EPSG:2263",
    "EPSG:32610+5703",
    "+proj=laea +lat_0=12 +R=1560800 +units=ft",
]


def draw_options(seed):
    """A type, a count of bands, GDAL's creation options, and how validity is stated."""
    pick = random.Random(seed).choice
    codec = pick(["none", "lzw", "deflate", "zstd", "lzma", "packbits", "jpeg", "webp", "lerc", "lerc_zstd"])
    dtype = (
        "u1"
        if codec in ("jpeg", "webp")
        else pick(["u1", "u1", "i1", "u2", "i2", "u4", "i4", "i8", "f4", "f8"])
    )
    dtype = dtype.replace("i8", "i4") if "lerc" in codec else dtype
    count = pick([3, 4] if codec == "webp" else [1, 2, 3, 4] if codec == "jpeg" else [1, 1, 2, 3, 4, 6])
    options = {
        "compress": codec,
        "interleave": "pixel" if codec == "webp" else pick(["pixel", "band"]),
        "photometric": pick(["minisblack", "rgb"] if count >= 3 else ["minisblack", "miniswhite"]),
        "alpha": pick(["yes", "no", "premultiplied"]),
        "endianness": pick(["little", "big"]) if "lerc" not in codec else "little",
        "bigtiff": pick(["yes", "no"]),
        "sparse_ok": pick([True, False]),
        "crs": pick(CRSS),
        "transform": pick([TRANSFORM, Affine(28, 10, 500, 9, -27, 4000), Affine(2, 0, 5, 0, 2, 7)]),
        **pick([{"tiled": True, "blockxsize": 32, "blockysize": 16}, {"blockysize": 16}, {"blockysize": 64}]),
    }
    if (codec, count, options["interleave"]) == ("jpeg", 3, "pixel") and pick([True, False]):
        options["photometric"] = "ycbcr"
    if codec in ("none", "lzw", "deflate", "zstd"):
        depths = {"u1": [4, 7], "u2": [10, 12], "u4": [20, 24], "f4": [16]}.get(dtype, [])
        if bits := pick([0, 0, *depths]):
            options["nbits"] = bits
        elif codec != "none":
            options["predictor"] = pick([1, 2, 3] if dtype[0] == "f" else [1, 2])
    validity = pick(["", "tag", "tag", "aux", "mask", "msk", "together"])
    return dtype, count, options, validity


def write_variant(path, seed):
    dtype, count, options, validity = draw_options(seed)
    y, x = np.indices((50, 70))
    top = min(2 ** options.get("nbits", 7) - 1, 120)
    bands = ((2 + np.sin(x / 5 + y / 7 + np.arange(count)[:, None, None])) * top / 3).astype(dtype)
    nodata = random.Random(seed).choice({"f": [np.nan, -9999], "i": [-100, 0], "u": [0, top]}[dtype[0]])
    bands[:, :16, :] = bands[:, 20:24, 30:] = nodata if validity in ("tag", "aux") else 0
    bands[0, 40:, :5] = 0
    if options["alpha"] != "no" and count in (2, 4) and dtype[0] == "u":
        bands[-1] = np.where(x < y, 0, 255 if "nbits" not in options else top)
    with (
        rasterio.Env(GDAL_TIFF_INTERNAL_MASK=validity != "msk"),
        geotiff(path, bands, nodata=nodata if validity == "tag" else None, **options) as dataset,
    ):
        if validity in ("mask", "msk"):
            dataset.write_mask(x + y > 30)
        if validity == "together":
            dataset.update_tags(NODATA_VALUES=" ".join("0" * count))
    if validity != "aux" and seed % 2:  # As QGIS leaves it.
        item = '<Metadata><MDI key="STATISTICS_MEAN">5</MDI></Metadata>'
        path.with_name(f"{path.name}.aux.xml").write_text(
            f'<PAMDataset><PAMRasterBand band="1">{item}</PAMRasterBand></PAMDataset>'
        )
    if validity == "aux":
        each = (
            f'<PAMRasterBand band="{n + 1}"><NoDataValue>{nodata}</NoDataValue></PAMRasterBand>'
            for n in range(count)
        )
        path.with_name(f"{path.name}.aux.xml").write_text(f"<PAMDataset>{''.join(each)}</PAMDataset>")


def as_gdal_reads(path):
    with rasterio.open(path) as dataset:
        masks = dataset.read_masks() > 0
        return {
            "pixels": dataset.read(),
            "masks": masks,
            "crs": dataset.crs,
            "transform": dataset.transform[:6],
        }


@pytest.mark.parametrize("seed", range(int(os.environ.get("GDAL_VARIANTS", 50))))
def test_any_creation_options_come_through(tmp_path, seed):
    write_variant(tmp_path / "in.tif", seed)
    pipeline.denoise_file(tmp_path / "in.tif", tmp_path / "out.tif", sigma=0, workers=1)
    before, after = (as_gdal_reads(tmp_path / name) for name in ("in.tif", "out.tif"))
    np.testing.assert_equal(after, before, err_msg=str(draw_options(seed)))
    with rasterio.open(tmp_path / "in.tif") as old, rasterio.open(tmp_path / "out.tif") as new:
        for role in (ColorInterp.red, ColorInterp.alpha):
            assert (role in new.colorinterp) == (role in old.colorinterp), draw_options(seed)


@pytest.mark.parametrize(("count", "interleave"), [(1, "band"), (3, "band"), (3, "pixel"), (5, "pixel")])
def test_gdal_reads_zarr_version_2(tmp_path, count, interleave):
    geotiff(tmp_path / "in.tif", noise((count, 40, 600)), nodata=7, interleave=interleave).close()
    report = pipeline.denoise_file(tmp_path / "in.tif", tmp_path / "out.zarr", sigma=0, zarr_format=2)
    np.testing.assert_equal(as_gdal_reads(tmp_path / "out.zarr"), as_gdal_reads(tmp_path / "in.tif"))
    assert report["warnings"] == []
    assert opened(tmp_path / "out.zarr").metadata.georeference.transform == TRANSFORM.to_gdal()


def test_a_code_whose_unit_is_overridden_is_not_claimed(tmp_path):
    keys = [1, 1, 0, 4, 1024, 0, 1, 1, 1025, 0, 1, 1, 3072, 0, 1, 26915, 3076, 0, 1, 9003]
    tags = [(34735, "H", len(keys), keys), (33550, "d", 3, (10, 10, 0)), (33922, "d", 6, (0, 0, 0, 5, 4, 0))]
    tifffile.imwrite(tmp_path / "in.tif", noise((8, 8)), extratags=tags)
    convert(tmp_path / "in.tif", tmp_path / "out.zarr")
    attributes = zarr.open_array(tmp_path / "out.zarr").attrs
    assert "proj:code" not in attributes
    assert rasterio.CRS.from_wkt(attributes["proj:wkt2"]).linear_units == "US survey foot"


def test_band_names_scales_and_rpcs_come_from_sidecars(tmp_path):
    terms = {f"{a}_{b}_coeff": [1.0] + [0.0] * 19 for a in ("line", "samp") for b in ("num", "den")}
    terms |= {f"{a}_{b}": 2.0 for a in ("height", "lat", "long", "line", "samp") for b in ("off", "scale")}
    rpcs = rasterio.rpc.RPC(**terms)
    with geotiff(tmp_path / "in.tif", noise((2, 8, 8)), profile="baseline", rpcs=rpcs) as dataset:
        dataset.descriptions, dataset.scales = ("red edge", "µ"), (0.5, 2)
    assert (tmp_path / "in.RPB").exists()
    assert convert(tmp_path / "in.tif", tmp_path / "out.tif") == []
    with rasterio.open(tmp_path / "out.tif") as dataset:
        assert (dataset.descriptions, dataset.scales, dataset.rpcs.lat_off) == (
            ("red edge", "µ"),
            (0.5, 2),
            2,
        )


def test_each_band_may_have_its_own_nodata(tmp_path):
    bands = noise((2, 8, 8))
    geotiff(tmp_path / "a.tif", bands, interleave="band").close()
    each = (
        f'<PAMRasterBand band="{n + 1}"><NoDataValue>{bands[n, 0, 0]}</NoDataValue></PAMRasterBand>'
        for n in (0, 1)
    )
    (tmp_path / "a.tif.aux.xml").write_text(f"<PAMDataset>{''.join(each)}</PAMDataset>")
    valid = opened(tmp_path / "a.tif").valid[slice(0, 2), slice(0, 8), slice(0, 8)]
    np.testing.assert_array_equal(valid, as_gdal_reads(tmp_path / "a.tif")["masks"])


@pytest.mark.parametrize("name", ["out.tif.aux.xml", "out.tif.msk", "out.tif.ovr", "out.tfw", "out.RPB"])
def test_a_stale_sidecar_is_named_and_deleted_only_on_overwriting(tmp_path, name):
    geotiff(tmp_path / "in.tif", noise((1, 8, 8))).close()
    (tmp_path / name).write_text("of an earlier output")
    (tmp_path / "out.log").touch()
    assert name in pipeline.denoise_file(tmp_path / "in.tif", tmp_path / "out.tif", sigma=0)["warnings"][0]
    assert (tmp_path / name).exists()
    report = pipeline.denoise_file(tmp_path / "in.tif", tmp_path / "out.tif", sigma=0, overwrite=True)
    assert (report["warnings"], sorted(os.listdir(tmp_path))) == ([], ["in.tif", "out.log", "out.tif"])


@pytest.mark.parametrize("names", [("out.wld", "out.png"), ("out.tab",), ("out.aux",)])
def test_overwriting_spares_what_may_belong_to_another_file(tmp_path, names):
    geotiff(tmp_path / "in.tif", noise((1, 8, 8))).close()
    for name in names:
        (tmp_path / name).write_text("another image's")
    pipeline.denoise_file(tmp_path / "in.tif", tmp_path / "out.tif", sigma=0, overwrite=True)
    assert (tmp_path / names[0]).exists()


def test_a_jpeg_has_its_mask_and_a_world_file_in_any_case(tmp_path):
    with (
        rasterio.Env(GDAL_TIFF_INTERNAL_MASK=True),
        geotiff(tmp_path / "a.tif", noise((3, 40, 48), "u1"), crs=None) as dataset,
    ):
        dataset.write_mask(noise((40, 48)) > 30)
    with rasterio.Env(GDAL_PAM_ENABLED=False):
        rasterio.shutil.copy(tmp_path / "a.tif", tmp_path / "Scene.JPG", driver="JPEG", worldfile=True)
    (tmp_path / "Scene.wld").rename(tmp_path / "scene.Jgw")
    convert(tmp_path / "Scene.JPG", tmp_path / "out.tif")
    before, after = (as_gdal_reads(tmp_path / name) for name in ("a.tif", "out.tif"))
    np.testing.assert_equal([after["masks"], after["transform"]], [before["masks"], before["transform"]])
