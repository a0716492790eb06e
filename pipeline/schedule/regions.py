"""Denoise an image region by region, with a bounded number of regions in memory."""

import itertools
from collections.abc import Generator, Iterator
from concurrent.futures import FIRST_COMPLETED, Executor, ThreadPoolExecutor, wait
from dataclasses import replace
from functools import partial
from typing import Any, Protocol

import dask.threaded
import numpy as np
from numpy.typing import NDArray

from pipeline.image import Box, boxes
from pipeline.schedule.chain import Chain
from pipeline.schedule.grid import box_shape, relative
from pipeline.schedule.machine import release_free_memory
from pipeline.schedule.mosaic import sites
from pipeline.schedule.plan import Plan
from pipeline.schedule.treatment import Treatment

_TURNS_TO_RELEASE = 4
"""Holes in the heap pile up slowly. Given back after every region, they would cost too many page faults."""


class Target(Protocol):
    """Takes the result. Boxes that share no shard may be written at once."""

    def __setitem__(self, box: Box, pixels: NDArray[Any], /) -> None: ...


def denoise_box(plan: Plan, treatment: Treatment, box: Box, pool: Executor | None = None) -> NDArray[Any]:
    """The result within a box, in the image's axis order. Without a pool, this thread does the work."""
    # Given a scheduler's name in place of the function, dask would import `distributed` to look for a client.
    scheduler = partial(dask.threaded.get, pool=pool) if pool else dask.get
    # Bands that are filtered together need each other.
    wanted, box = box, plan.with_all_bands(box)
    if plan.part:
        result = np.empty(box_shape(box), plan.dtype)
        for places in boxes(result.shape, plan.part):
            part = tuple(
                slice(at.start + span.start, at.start + span.stop)
                for span, at in zip(places, box, strict=True)
            )
            result[places] = denoise_box(replace(plan, part=None), treatment, part, pool)
    elif plan.mosaic:
        result = np.empty(box_shape(box), plan.dtype)
        for site, part, places in sites(plan.image, box):
            result[places] = Chain(replace(plan, image=site), treatment, part).compute(scheduler)
    else:
        result = Chain(plan, treatment, box).compute(scheduler)
    return result[relative(wanted, box)]


def denoise_region(
    plan: Plan, treatment: Treatment, target: Target, box: Box, pool: Executor | None = None
) -> Box:
    """Read, denoise and write one region. It can be repeated, and run in any process."""
    target[box] = denoise_box(plan, treatment, box, pool)
    return box


def denoise_regions(
    plan: Plan, treatment: Treatment, target: Target, regions: Iterator[Box] | None = None
) -> Generator[Box, None, None]:
    """Run the regions, by default all, on this machine, and yield each once it is written."""
    regions = regions or plan.regions()
    with (
        ThreadPoolExecutor(plan.regions_in_flight, "region") as owners,
        ThreadPoolExecutor(plan.workers, "tile") as pool,
    ):
        running: set[Any] = set()
        try:
            for turn in itertools.count(1):
                if turn % _TURNS_TO_RELEASE == 0:
                    release_free_memory()
                for box in itertools.islice(regions, plan.regions_in_flight - len(running)):
                    running.add(owners.submit(denoise_region, plan, treatment, target, box, pool))
                if not running:
                    return
                done, running = wait(running, return_when=FIRST_COMPLETED)
                yield from (future.result() for future in done)
        finally:
            # After an interruption or a failure, the other regions end as soon as they ask for another task.
            pool.shutdown(cancel_futures=True)
