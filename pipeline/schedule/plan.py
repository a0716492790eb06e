"""The schedule of one image: its regions and tiles, how many run at once, and in how much memory."""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from engine.brightness import KeepBrightness
from engine.gaps import FillGaps
from engine.spots import KeepSpots
from engine.stage import Stage
from pipeline.errors import InputError
from pipeline.image import Box, Image, boxes
from pipeline.image.planes import channel_axes, may_have_gaps, plane_shape, stack_axes
from pipeline.job.settings import Job
from pipeline.schedule.casting import output_dtype
from pipeline.schedule.grid import Shape, box_shape, cut, read_depth, region_shapes, shard_shape
from pipeline.schedule.machine import core_count, memory_limit

_TILES = (1024, 512, 256)
"""Smaller tiles spend more on halos and on the graph, so they only serve to feed workers or save memory."""

_THIN = 7
"""A plane of so few rows or columns holds no whole patch, and a method may have other stages for it."""

_REGION_SIDE = 2048
"""Twice this would save 2% of the work on rims, and take four times the memory."""

_PROGRAM_BYTES = 400_000_000
"""Python, the libraries and the compiler, and what the noise sampler and the writers leave behind."""

_HEAP_SLACK = 1.5
"""The allocator keeps freed blocks for each thread, which over many regions adds up to this factor."""

_GRAPH_BYTES = 100_000
"""For each pass over a tile: its own task, and those that fetch its neighbours' edges."""

_CHANNEL_ESTIMATE_BYTES = 60_000_000

_DEFAULT_BYTES_PER_WORKER = 280_000_000


@dataclass(frozen=True)
class Plan:
    image: Image
    stages: tuple[Stage, ...]
    dtype: np.dtype[Any]
    """Of the output."""
    region: Shape
    tile: int
    workers: int
    regions_in_flight: int
    line_stages: tuple[Stage, ...] = ()
    """What takes the place of `stages`, if the planes are too thin for them."""
    mosaic: bool = False
    """Whether the stages run on every other row and column, and so reach twice as far."""

    @property
    def passes(self) -> list[Stage]:
        """The method's stages, and those around them that the pixels or the noise may call for."""
        return [FillGaps(), *self.stages, *self.line_stages, KeepSpots(), KeepBrightness()]

    @property
    def halos(self) -> list[int]:
        return [stage.halo for stage in self.passes]

    @property
    def reach(self) -> int:
        """How far from a pixel the input can affect it: the widest rim that is read around a region."""
        return sum(self.halos) * (2 if self.mosaic else 1)

    def regions(self) -> Iterator[Box]:
        return boxes(self.image.shape, self.region)

    @property
    def region_count(self) -> int:
        return math.prod(-(-n // side) for n, side in zip(self.image.shape, self.region, strict=True))

    def tiles(self, box: Box) -> tuple[list[slice], list[slice], list[slice]]:
        """How a region is cut: into batches of its planes, and into rows and columns of the plane."""
        rows, columns = (cut(box[self.image.axes.index(axis)], self.tile, max(self.halos)) for axis in "YX")
        planes = math.prod(box_shape(box)[axis] for axis in stack_axes(self.image))
        batch = max(self.tile**2 // math.prod(box_shape((rows[-1], columns[-1]))), 1)
        return cut(slice(0, planes), batch), rows, columns

    def tiles_in(self, box: Box) -> int:
        """Red, green and blue share a tile. Every other channel has its own."""
        axes = channel_axes(self.image)
        channels = [box_shape(box)[axis] for axis in axes]
        if self.image.colour and box[axes[-1]].start == 0:
            channels[-1] -= 2
        return math.prod(channels) * math.prod(map(len, self.tiles(box)))

    @property
    def tile_count(self) -> int:
        """Along each axis the regions between the first and the last are alike, so only one is looked at."""
        kinds = []
        for length, side in zip(self.image.shape, self.region, strict=True):
            count = -(-length // side)
            repeats = {0: 1, count - 1: 1} | ({1: count - 2} if count > 2 else {})
            kinds.append([(slice(i * side, min((i + 1) * side, length)), n) for i, n in repeats.items()])
        return sum(
            self.tiles_in(tuple(span for span, _ in kind)) * math.prod(n for _, n in kind)
            for kind in itertools.product(*kinds)
        )

    @property
    def memory(self) -> int:
        """The projected peak of the process, in bytes."""
        regions, workers = min(self.regions_in_flight, self.region_count), min(self.workers, self.tile_count)
        return _PROGRAM_BYTES + regions * self._region_bytes() + workers * self._tile_bytes()

    @property
    def noise_threads(self) -> int:
        """How many channels can be measured at once, in the memory that the regions do not need yet."""
        return min(self.workers, 1 + (self.memory - _PROGRAM_BYTES) // _CHANNEL_ESTIMATE_BYTES)

    @property
    def _stage_rim(self) -> int:
        """What is left of the rim once the gaps are filled. Every stage's result has less."""
        return sum(self.halos[1:])

    def _region_bytes(self) -> int:
        image = self.image

        def samples(rim: int) -> int:
            sides = zip(image.axes, self.region, image.shape, strict=True)
            return math.prod(min(side + 2 * rim * (axis in "YX"), length) for axis, side, length in sides)

        # The pixels as read and where they are valid, the noisy planes and an estimate, and the output.
        held = samples(self.reach) * (image.dtype.itemsize + 2 * may_have_gaps(image))
        held += samples(self._stage_rim) * 2 * 4 + samples(0) * self.dtype.itemsize
        encoding = 2 * math.prod(shard_shape(image)) * self.dtype.itemsize
        # Filling gaps is part of a task that is there anyway.
        graph = self.tiles_in(next(self.regions())) * (len(self.passes) - 1) * _GRAPH_BYTES
        return int(held * _HEAP_SLACK) + image.read_bytes + encoding + graph

    def _tile_bytes(self) -> int:
        channels, halo = 3 if self.image.colour else 1, max(self.halos)
        side = max(self.tile, 2 * halo) + 2 * (self._stage_rim - self.stages[0].halo)
        height, width = (min(side, self.image.shape[self.image.axes.index(axis)]) for axis in "YX")
        working = max(stage.working_bytes(channels, height, width) for stage in self.passes)
        # Two inputs, each joined with its neighbours' edges and then mirrored, and the search for flat areas.
        samples = channels * max((height + 2 * halo) * (width + 2 * halo), min(self.tile, _TILES[0]) ** 2)
        return working + samples * (4 * 4 + 4)


def make_plan(image: Image, job: Job) -> Plan:
    """The fastest schedule that fits the memory bound. Raises InputError if none does."""
    workers = job.workers or core_count()
    bound = job.memory or memory_limit()
    wanted = job.memory or min(_PROGRAM_BYTES + max(workers, 2) * _DEFAULT_BYTES_PER_WORKER, bound)
    dtype, stages = output_dtype(image, job.dtype), tuple(job.denoiser.stages())
    lines = tuple(job.denoiser.line_stages()) if min(plane_shape(image)) <= _THIN else ()
    plans = list(_schedules(Plan(image, stages, dtype, image.shape, _TILES[0], workers, 1, lines), job.tile))
    # Unless the user set the bound, it is better to go past what is wanted than to leave cores idle.
    busy = [plan for plan in plans if plan.workers == workers and plan.regions_in_flight > 1]
    for candidates, limit in ((busy, wanted), (plans, bound)):
        if fitting := next((plan for plan in candidates if plan.memory <= limit), None):
            return fitting
    least = math.ceil(min(plan.memory for plan in plans) / 1e6)
    allowed = f"{bound / 1e6:.0f} MB" if bound >= 1e6 else f"{bound} bytes"
    cause = f"{'--memory allows' if job.memory else 'this machine has'} {allowed}"
    remedy = f"Give --memory {least}MB or more" if job.memory else "Run it where there is more memory"
    if job.tile and job.tile != _TILES[-1]:
        remedy += ", or leave out --tile"
    raise InputError(f"This job needs {least} MB, and {cause}. {remedy}.")


def _schedules(draft: Plan, tile: int | None) -> Iterator[Plan]:
    """Ways to run the image, the fastest first."""
    image, workers = draft.image, draft.workers
    while workers:
        for side in [tile] if tile else _TILES:
            plans = [replace(draft, region=r, tile=side, workers=workers) for r in _regions(image, side)]
            if not tile and side != _TILES[-1] and workers > 1 and plans[-1].tile_count < 2 * workers:
                continue
            for plan in reversed(plans):
                # One region more than feeds the workers, so that reading and writing overlap with denoising.
                feeding = -(-workers // min(plan.tiles_in(next(plan.regions())), 3))
                yield replace(plan, regions_in_flight=feeding + 1)
            yield replace(plans[0], regions_in_flight=1)
        workers = workers * 3 // 4


def _regions(image: Image, tile: int) -> list[Shape]:
    """The shapes worth trying, the smallest first. Small tiles get small regions, which bounds the graph."""
    most = min(_REGION_SIDE, 8 * tile) ** 2 * min(max(read_depth(image), 3 * image.colour), 4)
    least, *larger = region_shapes(image, tile)
    return [least, *(shape for shape in larger if math.prod(map(min, shape, image.shape)) <= most)]
