"""What is done to each channel of an image, given its noise."""

from dataclasses import dataclass

from engine.noise import NoiseModel, Stabiliser
from pipeline.image import Box, Image
from pipeline.image.planes import channel_groups, channels_in


@dataclass(frozen=True)
class Group:
    """Channels that are filtered together."""

    channels: slice
    """Where they lie among the channels of a box."""
    stabiliser: Stabiliser | None
    """None if they pass through."""


class Treatment:
    def __init__(self, image: Image, noise: NoiseModel, strength: float) -> None:
        self._groups = {
            group[0]: (group, noise.stabiliser(group, strength)) for group in channel_groups(image)
        }

    @property
    def noiseless_channels(self) -> list[int]:
        return [
            channel for group, stabiliser in self._groups.values() if stabiliser is None for channel in group
        ]

    def groups_in(self, image: Image, box: Box) -> list[Group]:
        """Every channel of the box, alpha included, in order."""
        groups = []
        for position, channel in enumerate(channels_in(image, box)):
            if channel is None:
                groups.append(Group(slice(position, position + 1), None))
            elif channel in self._groups:
                members, stabiliser = self._groups[channel]
                groups.append(Group(slice(position, position + len(members)), stabiliser))
        return groups
