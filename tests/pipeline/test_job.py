import numpy as np
import pytest

from pipeline.errors import InputError
from pipeline.job.settings import make_job


def test_text_from_flags_and_values_from_python_make_the_same_job():
    flags = make_job(sigma="1,2.5", tile="64", memory="2G", dtype="f4", parameters={"search_radius": "9"})
    python = make_job(
        sigma=np.array([1, 2.5]), tile=np.int64(64), memory=2 * 10**9, dtype=np.float32, search_radius=9
    )
    assert flags == python
    assert (flags.sigma, flags.memory, flags.denoiser.search_radius) == ((1, 2.5), 2e9, 9)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize("table", ["", "[parameters]", "[set]"])
def test_a_job_file_from_windows_works_and_flags_win(tmp_path, encoding, table):
    lines = [
        "format_version = 1",
        'method = "nlm"',
        "tile = 100",
        'noise = "camera.json"',
        table,
        "patch_size = 7",
    ]
    (path := tmp_path / "job.toml").write_bytes("\r\n".join(lines).encode(encoding))
    job = make_job(path, tile=200, search_radius=5, method=None)
    assert (job.method, job.tile, job.parameters) == ("nlm", 200, {"patch_size": 7, "search_radius": 5})
    assert job.noise == str(tmp_path / "camera.json")
    assert make_job(path, sigma=3).noise == "auto"


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("wrokers = 2", "Did you mean 'workers'"),
        ("[parameters]\nserch_radius = 9", "Did you mean 'search_radius'"),
        ("[parameters]\ntile = 9", "tile is a setting of the job"),
        ("format_version = 2", "Upgrade"),
        ("format_version = true", "whole number"),
        ("format_version = 0", "whole number"),
        ("method = nlm", "is not TOML.*line 1"),
    ],
)
def test_a_bad_job_file_is_explained(tmp_path, text, message):
    (path := tmp_path / "job.toml").write_text(text)
    with pytest.raises(InputError, match=message):
        make_job(path)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"method": "bm3"}, "Did you mean 'bm3d'"),
        ({"preset": "quick"}, "'fast', 'default' or 'best'"),
        ({"sigma": -1}, "sigma cannot be -1"),
        ({"sigma": "inf"}, "finite"),
        ({"sigma": True}, "must be a number"),
        ({"sigma": 2, "noise": "poisson-gaussian"}, "Give only one"),
        ({"strength": 0}, "greater than 0"),
        ({"tile": 1.5}, "integer"),
        ({"workers": 0}, "greater than 0"),
        ({"memory": "lots"}, "such as 2GB"),
        ({"dtype": "flaot"}, "such as float32"),
        ({"search_radius": -3}, "search_radius must be"),
        ({"search_radius": "far"}, "integer"),
        ({"config": "no such.toml"}, "Cannot read the job file"),
    ],
)
def test_a_bad_setting_is_named(settings, message):
    with pytest.raises(InputError, match=message):
        make_job(**settings)


@pytest.mark.parametrize(
    ("content", "remedy"),
    [("# für Zellen".encode("cp1252"), "Save it as UTF-8"), (b'format_version = "1"', "without quotes")],
)
def test_a_job_file_that_cannot_be_read_gets_the_remedy_that_fits(tmp_path, content, remedy):
    (tmp_path / "job.toml").write_bytes(content)
    with pytest.raises(InputError, match=remedy):
        make_job(config=tmp_path / "job.toml")


def test_a_noise_model_lies_beside_its_job_file_whatever_its_name(tmp_path):
    for value, wanted in (("camera", str(tmp_path / "camera")), ("gaussian", "gaussian")):
        (tmp_path / "job.toml").write_text(f'noise = "{value}"')
        assert make_job(tmp_path / "job.toml").noise == wanted


@pytest.mark.parametrize("size", ["4,5GB", "4,500 MB", "4 500MB", "1.000.000", "2GB 512MB", "2-4GB", True])
def test_a_size_is_never_read_in_part(size):
    with pytest.raises(InputError, match="no comma" if "," in str(size) else "such as 2GB"):
        make_job(memory=size)


@pytest.mark.parametrize("size", ["4.5GB", " 4.5 g ", "4500MB", "4_500_000_000", 4.5e9])
def test_a_size_may_be_spelt_in_many_ways(size):
    assert make_job(memory=size).memory == 4_500_000_000


@pytest.mark.parametrize(
    ("typed", "meant"),
    [
        (r'"temp\new.zarr"', "temp/new.zarr"),
        (r'"Users\data\a.zarr"  # pasted', "Users/data/a.zarr"),
        (r"'temp\new.zarr'", "temp/new.zarr"),
        (r'"temp\\new.zarr"', "temp/new.zarr"),
        (r'"gr\u00fcn.zarr"', "grün.zarr"),
    ],
)
def test_the_backslashes_of_a_path_part_its_folders(tmp_path, typed, meant):
    (tmp_path / "job.toml").write_text(f"output = {typed}\r\nstrength = 2\r")
    assert make_job(tmp_path / "job.toml").output == str(tmp_path / meant)


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        (r'output = "C:\temp\new.zarr"', r"C:\\temp\\new.zarr, which is a Windows path"),
        (r'noise = "\\server\noise.json"', "Windows path"),
        ("strength = 1,5", "decimal point"),
        ('strength = "1,5"', "decimal point"),
        ("method = “nlm”", "curly quotes"),
        ('method\xa0= "nlm"', "no-break space"),
    ],
)
def test_what_was_typed_or_pasted_wrongly_is_named(tmp_path, line, cause):
    (tmp_path / "job.toml").write_text(f"format_version = 1\n{line}\n", encoding="utf-8")
    with pytest.raises(InputError, match=cause):
        make_job(tmp_path / "job.toml")


def test_a_path_that_a_flag_overrides_need_not_be_of_this_machine(tmp_path):
    (tmp_path / "job.toml").write_text(r"output = 'C:\a.zarr'")
    assert make_job(tmp_path / "job.toml", output="b.zarr").output == "b.zarr"
