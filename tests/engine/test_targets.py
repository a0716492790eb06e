"""The kernels' tests again: as other CPUs would compile them, and with every access checked."""

import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from engine.simd import LANES

AVX2 = "+avx,+avx2,+bmi,+bmi2,+fma,+popcnt,+sse4.2"
MAIN_KERNELS = [
    "tests/engine/test_bm3d.py::test_learned_stages_agree_with_their_plain_statement",
    "tests/engine/test_nlm.py",
    "tests/engine/test_lowrank.py::test_a_round_agrees_with_the_plain_statement",
]
ALL_KERNELS = [
    *(f"tests/engine/test_{name}.py" for name in ("bm3d", "nlm", "gaps", "brightness", "stacks")),
    "tests/engine/nlm",
    "tests/engine/test_lowrank.py::test_a_round_agrees_with_the_plain_statement",
    "tests/engine/test_lowrank.py::test_any_tile_has_the_bits_of_the_whole_plane",
    "tests/engine/test_stages.py::test_any_tile_has_the_bits_of_the_whole_plane",
    # The other presets would only compile the same code again with other constants.
    *("-k", "not fast and not best and not (wide_gap and lowrank) and not allocates"),
]


def python(*arguments, **environment):
    command, root = [sys.executable, *arguments], Path(__file__).parents[2]
    return subprocess.run(command, cwd=root, env=os.environ | environment, capture_output=True, text=True)


# Optimising all those checks would take minutes.
CHECKED = {"NUMBA_BOUNDSCHECK": "1", "NUMBA_OPT": "0"}
TARGETS = {
    "generic": (
        [*MAIN_KERNELS[:2], "-k", "shape0"],
        {"NUMBA_CPU_NAME": "generic", "NUMBA_CPU_FEATURES": ""},
    ),
    "bounds-checked": (MAIN_KERNELS if LANES > 8 else ALL_KERNELS, CHECKED),
}
if LANES > 8:
    TARGETS["avx2"] = ALL_KERNELS, CHECKED | {"NUMBA_CPU_NAME": "haswell", "NUMBA_CPU_FEATURES": AVX2}


@pytest.fixture(scope="module")
def runs():
    """All start at once, as each spends minutes in the compiler."""
    command = "-m", "pytest", "-xq", "-p", "no:cacheprovider"
    with ThreadPoolExecutor(len(TARGETS)) as pool:
        yield {name: pool.submit(python, *command, *tests, **cpu) for name, (tests, cpu) in TARGETS.items()}


@pytest.mark.parametrize("target", TARGETS)
def test_the_kernels_pass_their_tests(runs, target):
    result = runs[target].result()
    assert result.returncode == 0, result.stdout + result.stderr


def test_the_checked_mode_stops_a_load_whose_last_lane_is_outside():
    script = """
import numba, numpy
from engine.simd import LANES, unrolled

@unrolled
def total(buffer, at) -> float:
    return buffer.load(at).total()

run, ones = numba.njit(lambda array, at: total(array, at)), numpy.ones(LANES, "f4")
print(run(ones, 0) == LANES)
run(ones, 1)
"""
    result = python("-c", script, NUMBA_BOUNDSCHECK="1")
    assert result.stdout == "True\n"
    assert "IndexError" in result.stderr
