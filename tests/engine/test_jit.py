import shutil
from pathlib import Path

import pytest

import engine
from tests.engine.test_targets import python

SCRIPT = """
import sys
sys.path[:0] = sys.argv[1:]
from engine.jit import kernel, on_compile
from engine.simd import whole_vectors

with on_compile(lambda: print("compiling", end=" ")):
    print(kernel(whole_vectors)(9))
"""


def output(*paths, **environment):
    result = python("-c", SCRIPT, *paths, **{"NUMBA_CACHE_DIR": ""} | environment)
    assert result.stderr == ""
    return result.stdout


def test_a_kernel_is_compiled_once_until_any_engine_file_changes(tmp_path):
    shutil.copytree(Path(engine.__file__).parent, tmp_path / "engine")
    cache = {"XDG_CACHE_HOME": str(tmp_path / "cache")}
    assert output(tmp_path, **cache) == "compiling 16\n"
    assert output(tmp_path, **cache) == "16\n"
    with open(tmp_path / "engine/gaps.py", "a") as other:
        other.write("# edited\n")
    assert output(tmp_path, **cache) == "compiling 16\n"


@pytest.mark.parametrize("suffix", ["nbc", "nbi"])
def test_a_damaged_cache_is_mended(tmp_path, suffix):
    cache = {"XDG_CACHE_HOME": str(tmp_path)}
    output(**cache)
    for file in tmp_path.rglob(f"*.{suffix}"):
        file.write_bytes(file.read_bytes()[:100])
    assert output(**cache) == "compiling 16\n"
    assert output(**cache) == "16\n"


def test_the_cache_falls_back_to_the_temporary_folder_and_then_to_none(tmp_path):
    (tmp_path / "file").touch()
    folders = {"XDG_CACHE_HOME": str(tmp_path / "file"), "TMPDIR": str(tmp_path)}
    assert output(**folders) == "compiling 16\n"
    assert output(**folders) == "16\n"
    (cache,) = tmp_path.glob("tiledenoise-*")
    shutil.rmtree(cache)
    cache.touch()
    assert output(**folders) == "compiling 16\n"
