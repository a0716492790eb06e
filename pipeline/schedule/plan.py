"""The schedule of one image: its regions and tiles, how many run at once, and in how much memory."""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from engine.across import BAND_RUN, Across
from engine.across.events import KeepEvents
from engine.across.spectra import KeepSpectra
from engine.brightness import KeepBrightness
from engine.gaps import FillGaps
from engine.noise import NoiseModel
from engine.spots import KeepSpots
from engine.stage import StackStage, Stage, for_stacks
from pipeline.errors import InputError
from pipeline.image import Box, Image, boxes
from pipeline.image.planes import channel_axes, channels_in, is_thin, stack_axes
from pipeline.job.settings import Job
from pipeline.schedule.casting import output_dtype
from pipeline.schedule.extent import Extent, Halo
from pipeline.schedule.grid import (
    Shape,
    band_count,
    box_shape,
    cut,
    part_shapes,
    read_depth,
    region_shapes,
    round_up,
    shard_shape,
)
from pipeline.schedule.machine import core_count, memory_limit
from pipeline.schedule.memory import PROGRAM_BYTES, projected

_TILES = (1024, 512, 256)
"""Smaller tiles spend more on halos and on the graph, so they only serve to feed workers or save memory."""
_CROSSING_TILES = (256, 128, 64)
"""Those of tiles that hold many planes or bands."""

_REGION_SIDE = 2048
"""Twice this would save 2% of the work on rims, and take four times the memory."""

_CHANNEL_ESTIMATE_BYTES = 60_000_000

_DEFAULT_BYTES_PER_WORKER = 280_000_000
_CROSSING_BYTES_PER_WORKER = 500_000_000


_TILE_DEPTH = 64


@dataclass(frozen=True)
class Plan:
    image: Image
    stages: tuple[Stage | StackStage, ...]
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
    across: Across = field(default_factory=Across)
    part: Shape | None = None
    """Where even one shard with its rim would take too much memory, it is denoised in parts of this shape."""

    @cached_property
    def passes(self) -> list[StackStage]:
        """The method's stages, and those around them that the pixels or the noise may call for."""
        crossing = [*[KeepEvents()] * bool(self.across.axis), *[KeepSpectra()] * bool(self.across.bands)]
        stages: list[Any] = [FillGaps(), *self.stages, *self.line_stages, *crossing]
        return list(map(for_stacks, [*stages, KeepSpots(), KeepBrightness()]))

    @property
    def reach(self) -> Halo:
        """How far from a pixel the input can affect it: the widest rim that is read around a region."""
        planes, rows, columns = Halo.of(self.passes)
        return Halo(planes, *(side * (2 if self.mosaic else 1) for side in (rows, columns)))

    def along(self, halo: Halo) -> Shape:
        """A halo for each of the image's axes."""
        sides = dict(zip((self.across.axis, "Y", "X"), halo, strict=True))
        return tuple(sides.get(axis, 0) for axis in self.image.axes)

    @property
    def shard(self) -> Shape:
        return shard_shape(self.image, self.across)

    def extent(self, box: Box) -> Extent:
        """A box's planes, rows and columns. If no axis is crossed, each plane is a stack of its own."""
        axes = dict(zip(self.image.axes, zip(box, self.image.shape, strict=True), strict=True))
        spans, lengths = zip(
            *(axes.get(axis, (slice(0, 1), 1)) for axis in (self.across.axis, "Y", "X")), strict=True
        )
        return Extent(tuple(range(span.start, span.stop) for span in spans), lengths)

    def widened(self, box: Box, extent: Extent) -> Box:
        """The box with these planes, rows and columns in place of its own."""
        spans = {
            axis: slice(s.start, s.stop)
            for axis, s in zip((self.across.axis, "Y", "X"), extent.spans, strict=True)
        }
        return tuple(spans.get(axis, span) for axis, span in zip(self.image.axes, box, strict=True))

    def with_all_bands(self, box: Box) -> Box:
        """The box with every band that is filtered together with one of its own."""
        spans = list(box)
        for axis in channel_axes(self.image) if self.across.bands else ():
            stop = min(round_up(box[axis].stop, BAND_RUN), self.image.shape[axis])
            spans[axis] = slice(box[axis].start // BAND_RUN * BAND_RUN, stop)
        return tuple(spans)

    @property
    def first_part(self) -> Box:
        """The largest box that is denoised at once."""
        return next(boxes(self.image.shape, self.part or self.region))

    @property
    def waste(self) -> float:
        """About how many times a pixel is denoised, as it lies in the rims of other regions."""
        extent, rim = self.extent(self.first_part), Halo.of(self.passes[2:])
        return math.prod(
            min(side + 2 * by, n) / side
            for side, by, n in zip(extent.shape, rim, extent.lengths, strict=True)
        )

    def regions(self) -> Iterator[Box]:
        return boxes(self.image.shape, self.region)

    @property
    def region_count(self) -> int:
        return math.prod(-(-n // side) for n, side in zip(self.image.shape, self.region, strict=True))

    def tiles(self, box: Box) -> tuple[list[slice], ...]:
        """How a region is cut: into batches of its stacks, and into planes, rows and columns."""
        extent, widest = self.extent(box), Halo(*map(max, *(Halo.of([stage]) for stage in self.passes)))
        sides = zip(
            extent.spans, (min(self.tile // 4, _TILE_DEPTH) or 1, self.tile, self.tile), widest, strict=True
        )
        planes, rows, columns = (cut(slice(s.start, s.stop), most, least) for s, most, least in sides)
        stacks = math.prod(box_shape(box)[axis] for axis in stack_axes(self.image)) // extent.shape[0]
        # Small planes share a tile. With their halos, they fill up to twice its area.
        depth, height, width = box_shape((planes[-1], rows[-1], columns[-1]))
        samples = depth * (height + 2 * widest.rows) * (width + 2 * widest.columns)
        batch = 2 * self.tile**2 // samples // math.ceil(band_count(self.image, self.across) / 3)
        return cut(slice(0, stacks), batch or 1), planes, rows, columns

    def tiles_in(self, box: Box) -> int:
        """Channels that are filtered together share a tile."""
        axes = channel_axes(self.image)
        channels = [box_shape(box)[axis] for axis in axes]
        if self.image.colour and box[axes[-1]].start == 0:
            channels[-1] -= 2
        held = set(channels_in(self.image, box)) if self.across.bands else set()
        joined = sum(len(bands.channels) - 1 for bands in self.across.bands if bands.channels[0] in held)
        return max(math.prod(channels) - joined, 1) * math.prod(map(len, self.tiles(box)))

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
        return projected(self)

    @property
    def noise_threads(self) -> int:
        """How many channels can be measured at once, in the memory that the regions do not need yet."""
        return min(self.workers, 1 + (self.memory - PROGRAM_BYTES) // _CHANNEL_ESTIMATE_BYTES)


def make_plan(image: Image, job: Job, noise: NoiseModel | None = None) -> Plan:
    """The fastest schedule that fits the memory bound. Raises InputError if none does.

    Until the noise is known, planes and bands are taken to stay apart.
    """
    workers, across = job.workers or core_count(), noise.across if noise else Across()
    bound = job.memory or memory_limit()
    each = _CROSSING_BYTES_PER_WORKER if across else _DEFAULT_BYTES_PER_WORKER
    wanted = job.memory or min(PROGRAM_BYTES + max(workers, 2) * each, bound)
    method = job.denoiser
    stages = (
        method.stack_stages(image.shape[image.axes.index(across.axis)]) if across.axis else method.stages()
    )
    lines = tuple(method.line_stages()) if is_thin(image) else ()
    mosaic, dtype = bool(noise and noise.mosaic), output_dtype(image, job.dtype)
    draft = Plan(image, tuple(stages), dtype, image.shape, _TILES[0], workers, 1, lines, mosaic, across)
    plans = _schedules(draft, job.tile)
    # Unless the user set the bound, it is better to go past what is wanted than to leave cores idle.
    busy = [
        plan
        for plan in plans
        if plan.workers == workers and not plan.part and (plan.regions_in_flight > 1 or across)
    ]
    for candidates, limit in ((busy, wanted), (plans, min(2 * wanted, bound)), (plans, bound)):
        if fitting := next((plan for plan in candidates if plan.memory <= limit), None):
            return fitting
    least = math.ceil(min(plan.memory for plan in plans) / 1e6)
    allowed = f"{bound / 1e6:.0f} MB" if bound >= 1e6 else f"{bound} bytes"
    cause = f"{'--memory allows' if job.memory else 'this machine has'} {allowed}"
    remedy = f"Give --memory {least}MB or more" if job.memory else "Run it where there is more memory"
    if job.tile and job.tile != (_CROSSING_TILES if across else _TILES)[-1]:
        remedy += ", or leave out --tile"
    if across:
        remedy += ", or give --across none"
    elif noise is None and job.across != "none" and len(image.shape) > 2 + image.colour:
        remedy += ". It will need more if planes or bands are filtered together"
    raise InputError(f"This job needs {least} MB, and {cause}. {remedy}.")


def _schedules(draft: Plan, tile: int | None) -> list[Plan]:
    """Ways to run the image, the fastest first."""
    workers, sides, found = draft.workers, _CROSSING_TILES if draft.across else _TILES, []
    while workers:
        for side in [tile] if tile else sides:
            plans = [replace(draft, region=r, tile=side, workers=workers) for r in _regions(draft, side)]
            if not tile and side != sides[-1] and workers > 1 and plans[-1].tile_count < 2 * workers:
                continue
            for plan in reversed(plans):
                # One region more than feeds the workers, so that reading and writing overlap with denoising.
                feeding = -(-workers // min(plan.tiles_in(plan.first_part), 3))
                found += [
                    replace(plan, regions_in_flight=feeding + more)
                    for more in (1, 0)[: 1 + (bool(draft.across) or plan is plans[0])]
                ]
            found.append(replace(plans[0], regions_in_flight=1))
            if draft.across:
                parts = part_shapes(draft.image, plans[0].region, draft.across)
                found += [replace(plans[0], regions_in_flight=1, part=part) for part in parts]
        workers = workers * 3 // 4
    # Rims across planes or bands cost more than all else.
    return sorted(found, key=_slowness) if draft.across else found


def _slowness(plan: Plan) -> float:
    _, *cuts = plan.tiles(plan.first_part)
    seams = zip(box_shape(tuple(along[-1] for along in cuts)), Halo.of(plan.passes[1:2]), cuts, strict=True)
    overlap = math.prod(1 + by / side * (len(along) > 1) for side, by, along in seams)
    busy = min(plan.workers, plan.regions_in_flight * plan.tiles_in(plan.first_part))
    return plan.waste * overlap / busy * (1.1 if plan.regions_in_flight == 1 else 1)


def _regions(plan: Plan, tile: int) -> list[Shape]:
    """The shapes worth trying, the smallest first. Small tiles get small regions, which bounds the graph."""
    image = plan.image
    depth = _TILE_DEPTH if plan.across else min(max(read_depth(image), 3 * image.colour), 4)
    least, *larger = region_shapes(image, tile, plan.across)
    most = min(_REGION_SIDE, 8 * tile) ** 2 * depth
    return [least, *(shape for shape in larger if math.prod(map(min, shape, image.shape)) <= most)]
