"""What is done to each channel of an image, given its noise."""

from dataclasses import dataclass

import numpy as np

from engine.across.events import KeepEvents
from engine.across.spectra import KeepSpectra
from engine.brightness import KeepBrightness
from engine.noise import NoiseModel, Stabiliser
from engine.spots import KeepSpots
from engine.stage import EachPlane, StackStage, for_stacks
from pipeline.image import Box, Image
from pipeline.image.planes import channel_groups, channels_in, stack_axes, stored_nodata
from pipeline.noise.sample import stacked_shape
from pipeline.schedule.plan import Plan

_BRIGHTNESS, _SPECTRA = EachPlane(KeepBrightness()), EachPlane(KeepSpectra())


@dataclass(frozen=True)
class Group:
    """Channels that are filtered together."""

    positions: tuple[int, ...]
    """Where they lie among the channels of a box."""
    stabiliser: Stabiliser | None
    """None if they pass through."""

    @property
    def bands(self) -> bool:
        return bool(self.stabiliser and self.stabiliser.bands)

    def needs(self, stage: StackStage) -> bool:
        """Some stages run for another group's sake."""
        if stage is _BRIGHTNESS:
            return bool(self.stabiliser and self.stabiliser.skewed)
        return self.bands if stage is _SPECTRA else True


class Treatment:
    def __init__(self, image: Image, noise: NoiseModel, strength: float) -> None:
        self._noise = noise = noise.for_shape(stacked_shape(image))
        self._groups = {
            group[0]: (group, noise.stabiliser(group, strength))
            for group in noise.groups(channel_groups(image))
        }

    @property
    def noiseless_channels(self) -> list[int]:
        return [
            channel for group, stabiliser in self._groups.values() if stabiliser is None for channel in group
        ]

    def stages(self, plan: Plan, groups: list[Group]) -> list[StackStage]:
        """The method's, and those that the noise of these groups calls for after them."""
        # A model of version 1 gives the pixels that it always has, so that its unfinished outputs resume.
        method = plan.line_stages if plan.line_stages and self._noise.version > 1 else plan.stages
        later: list[StackStage] = [KeepEvents()] if plan.across.axis else []
        later += [_SPECTRA, *[EachPlane(KeepSpots())] * self._noise.spots, _BRIGHTNESS]
        return [*map(for_stacks, method), *(s for s in later if any(group.needs(s) for group in groups))]

    def groups_in(self, image: Image, box: Box) -> list[Group]:
        """Every channel of the box, alpha included."""
        groups, channels = [], channels_in(image, box)
        for position, channel in enumerate(channels):
            if channel is None:
                groups.append(Group((position,), None))
            elif channel in self._groups:
                members, stabiliser = self._groups[channel]
                groups.append(Group(tuple(map(channels.index, members)), stabiliser))
        return groups

    def fills_in(self, image: Image, box: Box) -> list[tuple[int, np.generic]]:
        """Each fill value that a channel of the box can hold, after that channel's place in the box."""
        return [
            (position, marker)
            for position, channel in enumerate(channels_in(image, box))
            for fill in (() if channel is None else self._noise.channels[channel].fills)
            if (marker := stored_nodata(fill, image.dtype)) is not None
        ]


def planes_in(image: Image, box: Box) -> list[int]:
    """The index in the image of each plane of the box."""
    indices = np.zeros(1, np.intp)
    for axis in stack_axes(image):
        indices = np.add.outer(indices * image.shape[axis], range(box[axis].start, box[axis].stop)).ravel()
    return indices.tolist()
