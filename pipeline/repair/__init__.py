"""`--repair`: each is a lazy image over the one before, so the rest of a job need not know of it."""

from collections import Counter
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from itertools import islice

from pipeline.image import Image, boxes
from pipeline.image.planes import may_have_gaps
from pipeline.repair.layer import Layer
from pipeline.repair.layers import Gaps, HotPixels, Stripes
from pipeline.schedule.casting import output_dtype
from pipeline.schedule.grid import shard_shape


def repaired(image: Image, repairs: Sequence[str], dtype: str | None) -> Image:
    """With any repair, it has the output's type."""
    for layer in (Stripes, HotPixels, Gaps):
        if layer.name in repairs and (layer is not Gaps or may_have_gaps(image)):
            image = layer(image, output_dtype(image, dtype)).as_image()
    return image


def unfilled(image: Image) -> Image:
    """What to measure the noise in, as filled pixels have less of it."""
    return image.pixels.below if isinstance(image.pixels, Gaps) else image


def count_changes(images: Sequence[Image], repairs: Sequence[str], threads: int) -> dict[str, int]:
    """How many values each repair changes. It is a pass of its own, so that no schedule or kill alters it."""
    totals = Counter(dict.fromkeys(repairs, 0))
    with ThreadPoolExecutor(threads, "count") as pool:
        for image in images:
            layers, parts = list(layers_of(image)), boxes(image.shape, shard_shape(image))
            while layers and (batch := list(islice(parts, threads))):
                for layer in layers:
                    totals[layer.name] += sum(pool.map(layer.count, batch))
    return dict(totals)


def layers_of(image: Image) -> Iterator[Layer]:
    while isinstance(image.pixels, Layer):
        yield image.pixels
        image = image.pixels.below
