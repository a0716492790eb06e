import os

import pytest
import zarr
from hypothesis import given
from hypothesis import strategies as st

from pipeline import InputError
from pipeline.batch.scan import output_stems, scan_folder, scan_inputs
from pipeline.storage import parse


def touch(folder, *names):
    for name in names:
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).touch()


def names(folder, output=None, pattern="*"):
    scan = scan_folder(parse(folder), output and parse(output), pattern)
    return [entry.name for entry in scan.images], [entry.name for entry in scan.others]


def test_images_are_found_in_subfolders_and_the_rest_is_named(tmp_path):
    images = ["A.TIF", "b [1].svs", "day 1/größe.ome.tiff", "day 1/x/c.png", "d.zarr.zip"]
    others = ["A.TIF.aux.xml", "e.docx", "f.tif.part", "notes.txt"]
    touch(tmp_path, *images, *others, ".g.tif.Xa3f", "._A.TIF", ".snapshot/h.tif")
    found = names(str(tmp_path))
    assert found == (sorted(images), others)


def test_a_store_is_one_image_whatever_its_name_and_before_its_metadata_has_come(tmp_path):
    zarr.create_array(tmp_path / "scene", shape=(4, 4), dtype="u1")
    touch(tmp_path, "scene/thumbnail.png", "half.zarr/c/0/0")
    found = names(str(tmp_path))
    assert found == (["half.zarr", "scene"], [])


def test_outputs_and_work_folders_are_never_inputs(tmp_path):
    touch(tmp_path / "in", "a.tif", "a.denoised.tif", "a.denoised.ome.zarr/zarr.json", "out/by-hand.tif")
    touch(tmp_path / "in", "b.denoised.zarr.partial/image-0/zarr.json", "c.tif.partial/old.tif")
    (tmp_path / "link").symlink_to(tmp_path / "in/out")
    found = names(str(tmp_path / "in"), str(tmp_path / "link"))
    assert found == (["a.tif"], [])


def test_a_link_to_an_image_is_taken_and_one_to_a_folder_is_not_followed(tmp_path):
    touch(tmp_path, "a.tif")
    os.symlink(tmp_path / "a.tif", tmp_path / "b.tif")
    os.symlink(tmp_path, tmp_path / "loop")
    found = names(str(tmp_path))
    assert found == (["a.tif", "b.tif"], ["loop"])


def test_a_pattern_matches_the_path_in_any_case(tmp_path):
    touch(tmp_path, "a.SVS", "x/b.svs", "x/b.jpg")
    assert names(str(tmp_path), pattern="*.svs")[0] == ["a.SVS", "x/b.svs"]
    assert names(str(tmp_path), pattern="x/*")[0] == ["x/b.jpg", "x/b.svs"]


@pytest.mark.parametrize(
    ("name", "cause"), [("no", "not a folder"), ("a.tif", "not a folder"), ("b", "one Zarr")]
)
def test_what_is_no_folder_of_images_is_refused(tmp_path, name, cause):
    touch(tmp_path, "a.tif", "b/zarr.json")
    with pytest.raises(InputError, match=cause):
        names(str(tmp_path / name))


def test_a_suffix_is_kept_only_where_it_tells_two_images_apart():
    names = ["a.tif", "a.png", "b.ome.tif", "x/a.tif", "v1.2.svs", "c.companion.ome"]
    assert list(output_stems(names).values()) == ["a.tif", "a.png", "b", "x/a", "v1.2", "c"]


@given(st.sets(st.lists(st.sampled_from([".tif", ".png", ".ome", ".zarr"]), max_size=3).map("".join)))
def test_no_two_images_share_an_output(endings):
    stems = output_stems([f"a{ending}" for ending in endings])
    assert len(set(stems.values())) == len(endings)


def test_inputs_of_one_name_get_their_folders_names_and_a_file_counts_once(tmp_path, monkeypatch):
    touch(tmp_path, "one/a.tif", "one/b.tif", "two/a.tif", "x/two/a.tif", "c.dat", "out/c.denoised.tif")
    monkeypatch.chdir(tmp_path)
    scan = scan_inputs(
        ["one", "two/a.tif", "x/two/", "./one/b.tif", "*.dat", "out/c.denoised.tif"], parse("out")
    )
    assert {entry.name: entry.stem for entry in scan.images} == {
        "c.dat": "c.dat",
        "one/a.tif": "one/a",
        "one/b.tif": "b",
        "two/a.tif": f"{tmp_path.name}/two/a",
        "x/two/a.tif": "x/two/a",
    }
