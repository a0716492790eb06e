import gzip

import numpy as np
import pytest

from pipeline.errors import InputError
from pipeline.formats import raw
from pipeline.formats.signatures import unpacked
from pipeline.storage import parse
from tests.formats.fields.checks import draw


@pytest.mark.parametrize("batch", [64, 2**22])
def test_a_window_of_any_strided_view_equals_numpys(tmp_path, monkeypatch, batch):
    monkeypatch.setattr(raw, "BATCH_BYTES", batch)
    rng, stored = np.random.default_rng(0), draw((3, 4, 50, 70), ">i4")
    stored.tofile(tmp_path / "a")
    for _ in range(25):
        view = stored[tuple(slice(None, None, step) for step in rng.choice([1, -1, 2], 4))]
        view = view.transpose(rng.permutation(4))
        offset = view.ctypes.data - stored.ctypes.data
        pixels = raw.raw_pixels(parse(tmp_path / "a"), offset, view.shape, view.dtype, view.strides)
        box = tuple(slice(*sorted(rng.choice(n + 1, 2, False).tolist())) for n in view.shape)
        np.testing.assert_array_equal(pixels[box], view[box])


def test_gzip_is_read_in_any_order_and_its_checksum_is_tested(tmp_path):
    stored = draw((3, 2**20), "u1")
    packed = bytearray(gzip.compress(stored.tobytes(), 0))
    (tmp_path / "a").write_bytes(packed)
    pixels = raw.raw_pixels(unpacked(parse(tmp_path / "a")), 0, stored.shape, stored.dtype)
    for row in (1, 0, 2):
        np.testing.assert_array_equal(
            pixels[slice(row, row + 1), slice(5, 900)], stored[row : row + 1, 5:900]
        )
    packed[1000] ^= 1
    (tmp_path / "a").write_bytes(packed)
    pixels = raw.raw_pixels(unpacked(parse(tmp_path / "a")), 0, stored.shape, stored.dtype)
    with pytest.raises(InputError, match=r"damaged.*CRC"):
        pixels[slice(2, 3), slice(0, 2**20)]
