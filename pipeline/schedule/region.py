"""A region's stored pixels, arranged as the stages take them: (stacks, channels, planes, y, x).

The planes of a stack are those that are filtered together. Without such an axis, each stack has one.
"""

import math
from itertools import accumulate, pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pipeline.image import Box
from pipeline.image.planes import from_planes, may_have_gaps, read_stored, stack_axes
from pipeline.schedule.extent import Extent, Halo
from pipeline.schedule.grid import box_shape
from pipeline.schedule.plan import Plan
from pipeline.schedule.treatment import Treatment, planes_in

Block = NDArray[Any]


class Region:
    """Reads a box with its rim. Channels that are filtered together are brought next to each other."""

    def __init__(self, plan: Plan, treatment: Treatment, box: Box) -> None:
        self._image, self._box, self._axis = plan.image, box, plan.across.axis
        self.groups = treatment.groups_in(plan.image, box)
        self.stages = treatment.stages(plan, self.groups)
        self._order = [position for group in self.groups for position in group.positions]
        edges = accumulate((len(group.positions) for group in self.groups), initial=0)
        self.channels = [slice(*pair) for pair in pairwise(edges)]
        self._fills = [(self._order.index(at), fill) for at, fill in treatment.fills_in(plan.image, box)]

        self.core = plan.extent(box)
        gaps = [plan.passes[0]] if self._fills or may_have_gaps(plan.image) else []
        self.held = self.core.grown(Halo.of([*gaps, *self.stages]))
        wide = plan.widened(box, self.held)
        stored, valid = read_stored(plan.image, wide)
        self.stored = self._as_stacks(stored, wide)
        self.valid = None if valid is None else self._as_stacks(valid, wide)
        indices = np.reshape(planes_in(plan.image, wide), (-1, 1, 1, 1))
        self.plane_indices = self._split(indices, wide)[:, 0, :, 0, 0]
        """(stacks, planes held): the index of each in the image."""

    def read(self, stacks: slice, group: int, extent: Extent) -> tuple[Block, Block | None]:
        """Stored pixels, and where they are valid, or None for everywhere. Colours need each other."""
        channels = self.channels[group]
        part = stacks, channels, *extent.within(self.held)
        stored, valid = self.stored[part], None if self.valid is None else self.valid[part]
        for channel, fill in self._fills:
            if channels.start <= channel < channels.stop:
                valid = np.ones(stored.shape, bool) if valid is None else valid.copy()
                valid[:, channel - channels.start] &= stored[:, channel - channels.start] != fill
        if valid is None or valid.all():
            return stored, None
        return stored, valid if self.groups[group].bands else np.asarray(valid.all(axis=1, keepdims=True))

    def empty_result(self, dtype: np.dtype[Any]) -> Block:
        """If the image interleaves its channels, so does the memory of this."""
        stacks, channels = self.stored.shape[:2]
        if self._image.axes[-1] not in "CS":
            return np.empty((stacks, channels, *self.core.shape), dtype)
        return np.moveaxis(np.empty((stacks, *self.core.shape, channels), dtype), -1, 1)

    def in_image_order(self, result: Block) -> Block:
        if self._order != sorted(self._order):
            result = result[:, np.argsort(self._order)]
        outer, _, inner = self._plane_counts(self._box)
        planes = np.moveaxis(result.reshape(outer, inner, *result.shape[1:]), 3, 1)
        return from_planes(self._image, planes, self._box)

    def _as_stacks(self, planes: Block, box: Box) -> Block:
        return self._split(planes if self._order == sorted(self._order) else planes[:, self._order], box)

    def _split(self, planes: Block, box: Box) -> Block:
        """From (planes, channels, y, x)."""
        stacks = np.moveaxis(planes.reshape(*self._plane_counts(box), *planes.shape[1:]), 1, 3)
        return stacks.reshape(-1, *stacks.shape[2:])

    def _plane_counts(self, box: Box) -> tuple[int, int, int]:
        """Along the axes before the one that is crossed, along that, and along those after."""
        axes = stack_axes(self._image)
        lengths = [box_shape(box)[axis] for axis in axes]
        at = axes.index(self._image.axes.index(self._axis)) if self._axis else len(axes)
        return math.prod(lengths[:at]), math.prod(lengths[at : at + 1]), math.prod(lengths[at + 1 :])
