import tomllib
from pathlib import Path

import pytest
import yaml

from pipeline import InputError
from pipeline.job.settings import make_job

ROOT = Path(__file__).parents[2]
CONFIGS = sorted(ROOT.glob("configs/*.toml"))
each_config = pytest.mark.parametrize("config", CONFIGS, ids=lambda path: path.stem)


def test_the_job_files_are_found():
    assert "fluorescence" in [path.stem for path in CONFIGS]


@each_config
def test_a_job_file_loads_with_what_it_says(config):
    written, job = tomllib.loads(config.read_text()), make_job(config)
    assert written.pop("format_version") == 1
    if memory := written.pop("memory", None):
        assert job.memory == int(memory.removesuffix("GB")) * 10**9
    assert {key: getattr(job, key) for key in written} == written


@each_config
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_job_file_saved_on_windows_means_the_same(config, encoding, tmp_path):
    saved = tmp_path / "job.toml"
    saved.write_text(config.read_text(), encoding=encoding, newline="\r\n")
    assert make_job(saved) == make_job(config)


@each_config
def test_a_misspelt_key_gets_a_suggestion(config, tmp_path):
    saved = tmp_path / "job.toml"
    saved.write_text(config.read_text().replace("\npreset =", "\nprest ="))
    with pytest.raises(InputError, match="Did you mean 'preset'"):
        make_job(saved)


def test_no_two_services_build_one_tag():
    services = yaml.safe_load((ROOT / "compose.yaml").read_text())["services"]
    tags = [service.get("image", name) for name, service in services.items() if "build" in service]
    assert len(set(tags)) == len(tags) > 1
