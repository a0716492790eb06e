"""The sharded Zarr array that an image is denoised into, whatever the format of the output.

It is its own record of progress. A shard gets its name only once it is whole and on disk, so one that exists
is done. Zarr stores no shard that is all fill value, so such a one leaves an empty file in a folder beside.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import zarr
from numpy.typing import NDArray
from zarr.codecs import BloscCodec

from pipeline.image import Box, boxes
from pipeline.image.planes import megapixels, stored_nodata
from pipeline.schedule.grid import box_shape, chunk_shape
from pipeline.schedule.plan import Plan
from pipeline.storage import Place

_BLANK = ".blank"
_SHARD_KEY = re.compile(r"c(/\d+)+")


@dataclass(frozen=True)
class Staged:
    path: Place
    plan: Plan

    def create(self) -> None:
        """Shards that are there already stay."""
        (self.path / "zarr.json").write(self._in_memory()[1]["zarr.json"].to_bytes())

    def __setitem__(self, box: Box, pixels: NDArray[Any], /) -> None:
        """Write a box of whole shards. Doing so twice, even at once, does no harm."""
        array, files = self._in_memory()
        for part, shard in self._shards(box):
            array[shard] = pixels[part]
            key = "/".join(["c", *(str(span.start) for span in self._cells(shard))])
            self._save(key, files.pop(key).to_bytes() if key in files else b"")

    def _save(self, key: str, shard: bytes) -> None:
        ((self.path if shard else self.path.with_ending(_BLANK)) / key).write(shard)

    def survey(self) -> NDArray[np.bool_]:
        """For each shard, whether it is done."""
        image = self.plan.image
        done = np.zeros(-(-np.array(image.shape) // self.plan.shard), bool)
        for folder in (self.path, self.path.with_ending(_BLANK)):
            for key, _ in folder.walk():
                if _SHARD_KEY.fullmatch(key):
                    done[tuple(map(int, key.split("/")[1:]))] = True
        return done

    def pending(self, done: NDArray[np.bool_]) -> Iterator[Box]:
        """The plan's regions that are still to do. Of one that is partly done, each missing shard."""
        for region in self.plan.regions():
            if (shards := done[self._cells(region)]).all():
                continue
            # Where planes or bands are crossed, a shard by itself would take nearly as long as its region.
            if not shards.any() or self.plan.across:
                yield region
            else:
                yield from (shard for _, shard in self._shards(region) if not done[self._cells(shard)].all())

    def reused(self, done: NDArray[np.bool_]) -> tuple[int, float]:
        """How many of the plan's tiles are done, and how many megapixels."""
        tiles, pixels = 0, 0.0
        for region in self.plan.regions() if done.any() else ():
            if (shards := done[self._cells(region)]).all() or (shards.any() and not self.plan.across):
                tiles += self.plan.tiles_in(region) * int(shards.sum()) // shards.size
                parts = (shard for _, shard in self._shards(region) if done[self._cells(shard)].all())
                pixels += sum(megapixels(self.plan.image, shard) for shard in parts)
        return tiles, pixels

    def _cells(self, box: Box) -> Box:
        """The box on the grid of shards."""
        sides = zip(box, self.plan.shard, strict=True)
        return tuple(slice(span.start // side, -(-span.stop // side)) for span, side in sides)

    def _shards(self, box: Box) -> Iterator[tuple[Box, Box]]:
        """Each shard of a box: within the box, and within the image."""
        for part in boxes(box_shape(box), self.plan.shard):
            spans = zip(part, box, strict=True)
            yield part, tuple(slice(at.start + span.start, at.start + span.stop) for span, at in spans)

    def _in_memory(self) -> tuple[Any, dict[str, Any]]:
        """The array with no shards, and its files. Zarr itself would name a file before it is on disk."""
        image, files = self.plan.image, dict[str, Any]()
        nodata = stored_nodata(image.nodata, self.plan.dtype)
        array = zarr.create_array(
            zarr.storage.MemoryStore(files),
            shape=image.shape,
            dtype=self.plan.dtype,
            chunks=chunk_shape(image, self.plan.across),
            shards=self.plan.shard,
            # On noisy uint16 this is four times as fast as Zarr's default, and smaller.
            compressors=BloscCodec(cname="lz4", clevel=5, shuffle="bitshuffle"),
            fill_value=0 if nodata is None else nodata,
            zarr_format=3,
        )
        return array, files
