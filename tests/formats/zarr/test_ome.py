"""OME-Zarr in, and the same tree out."""

import shutil
from dataclasses import replace

import ngff_zarr
import numpy as np
import pytest
import zarr
from ome_zarr_models.v05 import HCS, Image

from pipeline.errors import InputError
from pipeline.formats import open_source
from pipeline.image.metadata import Axis, Channel
from tests.formats.zarr.stores import edit_json, noise, ome_group, ome_image, plate, read, run

both_versions = pytest.mark.parametrize("version", ["0.4", "0.5"])
WINDOW = {"min": 0, "max": 255, "start": 3, "end": 90}


def omero(*labels):
    return {"channels": [{"label": label, "color": "00ff00", "window": WINDOW} for label in labels]}


@both_versions
def test_the_full_level_is_read_with_its_axes_and_channels(tmp_path, version):
    ome_image(tmp_path, version, "czyx", noise(2, 5, 8, 3), noise(2, 5, 4, 2), omero=omero("DAPI", "GFP"))
    source = open_source(str(tmp_path))
    (image,) = source.images
    assert (source.ome, source.group, image.axes, image.colour) == (True, True, "CZYX", False)
    assert (read(image) == noise(2, 5, 8, 3)).all()
    assert image.metadata.axes["X"] == Axis("x", 0.5, "micrometer")
    assert image.metadata.channels == (Channel("DAPI", "00FF00"), Channel("GFP", "00FF00"))


def test_a_level_given_by_its_own_path_has_the_axes_of_its_image(tmp_path):
    ome_image(tmp_path, "0.4", "cyx", noise(2, 8, 3))
    source = open_source(str(tmp_path / "0"))
    assert (source.group, source.images[0].axes) == (False, "CYX")


def test_zero_is_no_nodata_where_an_ome_writer_also_served_xarray(tmp_path):
    ome_image(tmp_path, "0.4", "yx", noise(4, 5))["0"].attrs["_ARRAY_DIMENSIONS"] = ["y", "x"]
    assert open_source(str(tmp_path)).images[0].nodata is None


@both_versions
def test_lower_levels_keep_their_shapes_and_are_means_of_the_denoised_level(tmp_path, version):
    full = noise(4, 19, 13)
    stale = [np.zeros((2, 9, 6), "u2"), np.zeros((2, 3, 2), "u2")]
    ome_image(tmp_path / "in", version, "zyx", full, *stale, scales=[[1, 1, 1], [2, 2, 2], [2, 6, 6]])
    run(open_source(str(tmp_path / "in")), tmp_path / "out.ome.zarr", "float32")
    Image.from_zarr(zarr.open_group(tmp_path / "out.ome.zarr", mode="r"))
    levels = ngff_zarr.from_ngff_zarr(str(tmp_path / "out.ome.zarr")).images
    second = (full[:, :18, :12] + 100).reshape(2, 2, 9, 2, 6, 2).mean(axis=(1, 3, 5))
    assert (np.asarray(levels[0].data) == full + 100).all()
    np.testing.assert_allclose(levels[1].data, second)
    np.testing.assert_allclose(levels[2].data, second.reshape(2, 3, 3, 2, 3).mean(axis=(2, 4)), rtol=1e-6)
    assert levels[2].scale == {"z": 2, "y": 6, "x": 6}


@both_versions
def test_labels_tables_and_other_files_are_copied(tmp_path, version):
    path = tmp_path / "in"
    root = ome_image(path, version, "yx", noise(8, 8), noise(4, 4), omero=omero("DAPI"))
    root.attrs["operator"] = "night shift"
    ome_group(path / "labels", version, labels=["cells"])
    ome_image(path / "labels/cells", version, "yx", noise(8, 8), noise(4, 4), **{"image-label": {}})
    table = root.create_group("tables").create_group("rois", attributes={"encoding-type": "anndata"})
    table.create_array("X", data=noise(2, 8, dtype="f4"))
    table.create_array("index", shape=(2,), dtype=str)[:] = ["FOV_1", "FOV_2"]
    (path / "tables/rois/table.csv").write_text("a,b\n")
    assert run(open_source(str(path)), tmp_path / "out.zarr") == []
    after = zarr.open_group(tmp_path / "out.zarr", mode="r")
    assert Image.from_zarr(after).labels.ome_attributes.labels == ["cells"]
    assert (after["labels/cells/0"][:] == noise(8, 8)).all()
    assert (after["labels/cells/1"][:] == noise(4, 4)).all()
    assert (after["tables/rois/X"][:] == noise(2, 8)).all()
    assert after["tables/rois/index"][:].tolist() == ["FOV_1", "FOV_2"]
    assert (tmp_path / "out.zarr/tables/rois/table.csv").read_text() == "a,b\n"
    assert (after.attrs["operator"], after.attrs["ome"]["omero"]) == ("night shift", omero("DAPI"))
    for labels in ("labels", "labels/cells", "labels/cells/0"):
        with pytest.raises(InputError, match="holds labels"):
            open_source(str(path / labels))


@both_versions
def test_every_field_of_a_plate_is_denoised(tmp_path, version):
    plate(tmp_path / "in", version)
    run(open_source(str(tmp_path / "in")), tmp_path / "out.ome.zarr")
    after = zarr.open_group(tmp_path / "out.ome.zarr", mode="r")
    assert HCS.from_zarr(after).n_wells == 2
    assert (after["B/03/0/0"][:] == noise(8, 10) + 100).all()
    assert (after["B/04/0/0"][:] == noise(8, 10) + 101).all()


def test_one_field_chosen_from_a_plate_is_an_image_of_its_own(tmp_path):
    plate(tmp_path / "in", "0.4")
    source = open_source(str(tmp_path / "in"))
    run(replace(source, images=source.images[1:]), tmp_path / "out.ome.zarr")
    after = zarr.open_group(tmp_path / "out.ome.zarr", mode="r")
    Image.from_zarr(after)
    assert sorted(after) == ["0", "1"]
    assert (after["0"][:] == noise(8, 10) + 101).all()


@both_versions
def test_bioformats2raw_series_come_in_order_and_their_xml_follows_the_dtype(tmp_path, version):
    ome_group(tmp_path / "in", version, **{"bioformats2raw.layout": 3})
    ome_group(tmp_path / "in/OME", version, series=[str(number) for number in range(11)])
    for number in range(11):
        ome_image(tmp_path / f"in/{number}", version, "yx", noise(2, 5 + number), name=f"scene {number}")
    xml = '<OME><Detector Type="PMT"/><Pixels ID="0" SignificantBits="12" Type="uint16"/></OME>'
    (tmp_path / "in/OME/METADATA.ome.xml").write_text(xml)
    source = open_source(str(tmp_path / "in"))
    assert [image.name for image in source.images] == [f"scene {number}" for number in range(11)]
    run(source, tmp_path / "out.ome.zarr", "float32")
    written = (tmp_path / "out.ome.zarr/OME/METADATA.ome.xml").read_text()
    assert written == '<OME><Detector Type="PMT"/><Pixels ID="0" Type="float"/></OME>'
    assert (zarr.open_array(tmp_path / "out.ome.zarr/10/0")[:] == noise(2, 15) + 100).all()
    shutil.rmtree(tmp_path / "in/7")
    with pytest.raises(InputError, match="image '7' is missing"):
        open_source(str(tmp_path / "in"))


def test_an_early_version_without_axes_or_scales_becomes_valid(tmp_path):
    entry = {"version": "0.2", "datasets": [{"path": "0"}, {"path": "1"}]}
    group = ome_group(tmp_path / "in", "0.2", multiscales=[entry])
    group.create_array("0", data=noise(1, 2, 1, 8, 8))
    group.create_array("1", data=noise(1, 2, 1, 4, 4))
    run(open_source(str(tmp_path / "in")), tmp_path / "out.ome.zarr")
    model = Image.from_zarr(zarr.open_group(tmp_path / "out.ome.zarr", mode="r"))
    assert model.datasets[0][1].coordinateTransformations[0].scale == [1, 1, 1, 2, 2]


@pytest.mark.parametrize(("name", "widths"), [("out.zarr", [600]), ("out.ome.zarr", [600, 300, 150])])
def test_an_image_of_one_level_gets_a_pyramid_if_ome_zarr_is_asked_for(tmp_path, name, widths):
    ome_image(tmp_path / "in", "0.4", "yx", noise(9, 600))
    run(open_source(str(tmp_path / "in")), tmp_path / name)
    Image.from_zarr(zarr.open_group(tmp_path / name, mode="r"))
    levels = ngff_zarr.from_ngff_zarr(str(tmp_path / name)).images
    assert [(level.data.shape[1], level.scale["x"]) for level in levels] == [(n, 300 / n) for n in widths]


def edit_ome(path, change):
    edit_json(path / "zarr.json", lambda document: change(document["attributes"]["ome"]))


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda path: shutil.rmtree(path / "B/04"), "'B/04', which is missing"),
        (lambda path: shutil.rmtree(path / "B/04/0"), "'B/04/0', which is missing"),
        (lambda path: shutil.rmtree(path / "B/04/0/0"), "level 'B/04/0/0' is missing"),
        (lambda path: edit_ome(path, lambda ome: ome.update(version="0.6")), r"OME-Zarr 0\.6"),
        (
            lambda path: edit_ome(path / "B/04/0", lambda ome: ome["multiscales"][0].pop("datasets")),
            "malformed",
        ),
        (
            lambda path: edit_ome(path / "B/04/0", lambda ome: ome["multiscales"][0]["axes"].pop()),
            "has 2 axes",
        ),
        (
            lambda path: edit_ome(path / "B/04/0", lambda ome: ome["multiscales"][0]["datasets"].reverse()),
            "larger",
        ),
    ],
)
def test_a_plate_that_is_not_what_it_says_is_refused(tmp_path, damage, message):
    plate(tmp_path, "0.5")
    damage(tmp_path)
    with pytest.raises(InputError, match=message):
        open_source(str(tmp_path))
