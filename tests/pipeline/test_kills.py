from benchmarks.kills import kill_runs


def test_real_runs_that_are_killed_end_as_an_unbroken_one(tmp_path):
    counts = kill_runs(tmp_path, kills=2, side=1536, suffixes=[".ome.zarr"], seed=1)
    assert counts["kills"] == 2
    assert counts["identical .ome.zarr"]
