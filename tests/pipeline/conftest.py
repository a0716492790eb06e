import pytest
import tifffile

from pipeline.schedule import grid
from tests.pipeline.shards import NOISY


@pytest.fixture
def small_shards(tmp_path, monkeypatch):
    """Work in a folder that holds in.tif."""
    monkeypatch.setattr(grid, "_CHUNK_SIDE", 32)
    monkeypatch.setattr(grid, "_SHARD_SIDE", 64)
    monkeypatch.chdir(tmp_path)
    tifffile.imwrite("in.tif", NOISY)
