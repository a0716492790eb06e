import tempfile

import numpy as np

from pipeline.formats.spool import Spool
from tests.formats.tiff.samples import noise

SEGMENTS = noise((4, 6, 7, 2))
WINDOW = np.s_[1:5, 2:4, 1:2]


def decoded_for(keys, capacity):
    spool, decoded = Spool((6, 7, 2), SEGMENTS.dtype, capacity), []
    for key in keys:
        window = spool.read(key, lambda key=key: decoded.append(key) or SEGMENTS[key], WINDOW)
        np.testing.assert_array_equal(window, SEGMENTS[key][WINDOW])
    return decoded


def test_a_full_spool_forgets_the_segment_unused_for_longest():
    assert decoded_for([0, 1, 2, 0, 3, 0, 2, 3, 1], 3 * SEGMENTS[0].nbytes) == [0, 1, 2, 3, 1]


def test_many_images_do_not_hold_a_file_each(monkeypatch):
    files, create = [], tempfile.TemporaryFile
    monkeypatch.setattr(tempfile, "TemporaryFile", lambda **given: files.append(create(**given)) or files[-1])
    spools = [Spool((6, 7, 2), SEGMENTS.dtype, 10**6) for _ in range(20)]
    for spool in spools * 2:
        np.testing.assert_array_equal(spool.read(0, lambda: SEGMENTS[0], WINDOW), SEGMENTS[0][WINDOW])
    assert sum(not file.closed for file in files) == 4


def test_reads_are_right_without_a_temporary_folder(tmp_path, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "absent"))
    assert decoded_for([0, 0], 10**6) == [0, 0]
