import os

import pytest

from benchmarks.kills.__main__ import kill_runs
from benchmarks.kills.cases import Case
from pipeline.storage import parse
from pipeline.storage.credentials import plain_errors

CASES = [Case("stack", ".ome.zarr"), Case("few", ".tif"), Case("plane", ".ome.tif", "cluster")]


@pytest.mark.parametrize("case", CASES, ids=str)
def test_real_runs_that_are_killed_end_as_an_unbroken_one(case, tmp_path):
    (counts,) = kill_runs(tmp_path, [case], kills=2, seed=1)
    assert counts["kills"] == 2
    assert counts["runs that ended bit-identical"]


def test_an_interruption_stays_one_though_it_makes_a_library_fail(tmp_path, monkeypatch):
    def interrupted(descriptor):
        monkeypatch.undo()
        os.close(descriptor)
        raise KeyboardInterrupt

    (tmp_path / "folder").mkdir()
    monkeypatch.setattr(os, "close", interrupted)
    with pytest.raises(KeyboardInterrupt), plain_errors():
        parse(tmp_path / "folder").remove()
