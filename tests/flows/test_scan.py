import os

import pytest
import zarr
from hypothesis import given
from hypothesis import strategies as st

from flows.scan import output_stems, scan_folder
from pipeline import InputError


def touch(folder, *names):
    for name in names:
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).touch()


def test_images_are_found_in_subfolders_and_the_rest_is_named(tmp_path):
    images = ["A.TIF", "b [1].svs", "day 1/größe.ome.tiff", "day 1/x/c.png", "d.zarr.zip"]
    others = ["A.TIF.aux.xml", "e.czi", "f.tif.part", "notes.txt"]
    touch(tmp_path, *images, *others, ".g.tif.Xa3f", "._A.TIF", ".snapshot/h.tif")
    scan = scan_folder(str(tmp_path))
    assert (scan.images, scan.others) == (sorted(images), others)


def test_a_store_is_one_image_whatever_its_name_and_before_its_metadata_has_come(tmp_path):
    zarr.create_array(tmp_path / "scene", shape=(4, 4), dtype="u1")
    touch(tmp_path, "scene/thumbnail.png", "half.zarr/c/0/0")
    scan = scan_folder(str(tmp_path))
    assert (scan.images, scan.others) == (["half.zarr", "scene"], [])


def test_outputs_and_work_folders_are_never_inputs(tmp_path):
    touch(tmp_path / "in", "a.tif", "a.denoised.tif", "a.denoised.ome.zarr/zarr.json", "out/by-hand.tif")
    touch(tmp_path / "in", "b.denoised.zarr.partial/image-0/zarr.json", "c.tif.partial/old.tif")
    (tmp_path / "link").symlink_to(tmp_path / "in/out")
    scan = scan_folder(str(tmp_path / "in"), str(tmp_path / "link"))
    assert (scan.images, scan.others) == (["a.tif"], [])


def test_a_link_to_an_image_is_taken_and_one_to_a_folder_is_not_followed(tmp_path):
    touch(tmp_path, "a.tif")
    os.symlink(tmp_path / "a.tif", tmp_path / "b.tif")
    os.symlink(tmp_path, tmp_path / "loop")
    scan = scan_folder(str(tmp_path))
    assert (scan.images, scan.others) == (["a.tif", "b.tif"], ["loop"])


def test_a_pattern_matches_the_path_in_any_case(tmp_path):
    touch(tmp_path, "a.SVS", "x/b.svs", "x/b.jpg")
    assert scan_folder(str(tmp_path), pattern="*.svs").images == ["a.SVS", "x/b.svs"]
    assert scan_folder(str(tmp_path), pattern="x/*").images == ["x/b.jpg", "x/b.svs"]


@pytest.mark.parametrize(
    ("name", "cause"), [("no", "not a folder"), ("a.tif", "not a folder"), ("b", "one Zarr")]
)
def test_what_is_no_folder_of_images_is_refused(tmp_path, name, cause):
    touch(tmp_path, "a.tif", "b/zarr.json")
    with pytest.raises(InputError, match=cause):
        scan_folder(str(tmp_path / name))


def test_a_suffix_is_kept_only_where_it_tells_two_images_apart():
    names = ["a.tif", "a.png", "b.ome.tif", "x/a.tif", "v1.2.svs", "c.companion.ome"]
    assert list(output_stems(names).values()) == ["a.tif", "a.png", "b", "x/a", "v1.2", "c"]


@given(st.sets(st.lists(st.sampled_from([".tif", ".png", ".ome", ".zarr"]), max_size=3).map("".join)))
def test_no_two_images_share_an_output(endings):
    stems = output_stems([f"a{ending}" for ending in endings])
    assert len(set(stems.values())) == len(endings)
