"""The peak memory that a plan is projected to take."""

import math
from typing import TYPE_CHECKING

from pipeline.image.planes import may_have_gaps
from pipeline.schedule.extent import Halo
from pipeline.schedule.grid import Shape, band_count

if TYPE_CHECKING:
    from pipeline.schedule.plan import Plan

PROGRAM_BYTES = 365_000_000
"""Python, the libraries and the compiler, and what the noise sampler and the writers leave behind."""

_HEAP_SLACK = 1.5
"""The allocator leaves holes between blocks, which over many regions add up to this factor."""
_DEEP_SLACK = 1.15
"""The arrays of a deep region are mostly so large that they go back to the system."""

_GRAPH_BYTES = 100_000
"""For each pass over a tile: its own task, and those that fetch its neighbours' edges."""


def projected(plan: "Plan") -> int:
    regions, workers = min(plan.regions_in_flight, plan.region_count), min(plan.workers, plan.tile_count)
    return PROGRAM_BYTES + regions * _region_bytes(plan) + workers * _tile_bytes(plan)


def _region_bytes(plan: "Plan") -> int:
    image = plan.image

    def samples(rim: Halo, shape: Shape = plan.part or plan.region) -> int:
        sides = zip(shape, plan.along(rim), image.shape, strict=True)
        return math.prod(min(side + 2 * by, length) for side, by, length in sides)

    # The pixels as read and where they are valid, the noisy planes and an estimate, and the output.
    held = samples(plan.reach) * (image.dtype.itemsize + 2 * may_have_gaps(image))
    held += (samples(Halo.of(plan.passes[1:])) + samples(Halo.of(plan.passes[2:]))) * 4
    held += samples(Halo()) * plan.dtype.itemsize
    held += samples(Halo(), plan.region) * plan.dtype.itemsize * bool(plan.part)
    encoding = 2 * math.prod(plan.shard) * plan.dtype.itemsize
    # Filling gaps is part of a task that is there anyway.
    graph = plan.tiles_in(plan.first_part) * (len(plan.passes) - 1) * _GRAPH_BYTES
    return int(held * (_DEEP_SLACK if plan.across else _HEAP_SLACK)) + image.read_bytes + encoding + graph


def _tile_bytes(plan: "Plan") -> int:
    channels, box = band_count(plan.image, plan.across), plan.first_part
    (batches, *tiles), lengths = plan.tiles(box), plan.extent(box).lengths
    batch, needs = batches[-1].stop - batches[-1].start, []
    for number, stage in enumerate(plan.passes):
        # A tile at the region's edge has the rim of the later stages too.
        sides = zip(tiles, Halo.of(plan.passes[number + 1 :]), lengths, strict=True)
        depth, height, width = (
            min(cuts[-1].stop - cuts[-1].start + rim * (2 if len(cuts) == 1 else 1), length)
            for cuts, rim, length in sides
        )
        planes = batch * min(depth + 2 * stage.depth_halo, lengths[0])
        samples = channels * planes * (height + 2 * stage.halo) * (width + 2 * stage.halo)
        # The estimate as dask joins it, and the search for flat areas. A stage counts its own two inputs.
        needs.append(stage.working_bytes(channels, height, width, batch * depth) + samples * (4 + 2))
    return max(needs)
