"""One strip or tile, decoded by GDAL."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from rasterio.errors import RasterioError
from tifffile import PHOTOMETRIC

from pipeline.formats.gdal.excerpt import excerpt, layout_tags, tag
from pipeline.formats.tiff.pages import LERC_PARAMETERS, Page


def decode_segment(page: Page, data: bytes, height: int, width: int) -> NDArray[Any]:
    """As (y, x, samples)."""
    key: Any = page.key
    samples = key.shaped[4]
    tags = layout_tags(width, height, samples, key.dtype, key.bitspersample)
    tags += [tag(259, "H", key.compression), tag(266, "H", key.fillorder), tag(317, "H", key.predictor)]
    if samples > 1:
        # GDAL would turn CMYK into RGB.
        tags.append(tag(262, "H", key.photometric if key.photometric in (2, 6) else 1))
        tags.append(tag(530, "H", *key.subsampling or ()))
        if key.photometric != PHOTOMETRIC.SEPARATED:
            tags.append(tag(338, "H", *key.extrasamples))
    optional = [(347, "B", page.jpeg_tables), (LERC_PARAMETERS, "I", key.tags.valueof(LERC_PARAMETERS))]
    tags += [tag(code, kind, *values) for code, kind, values in optional if values]
    try:
        with excerpt(tags, data, key.parent.byteorder) as dataset:
            pixels = np.empty((height, width, samples), dataset.dtypes[0])
            dataset.read(out=np.moveaxis(pixels, -1, 0))
            return pixels.astype(key.dtype, copy=False)
    except RasterioError as error:
        raise ValueError(f"a strip or tile cannot be decoded: {error.__cause__ or error}") from error
