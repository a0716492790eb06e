"""The noise of an image: what users see, save and reuse."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from engine.noise import stored
from engine.noise.channel import ChannelNoise
from engine.noise.colour import ColourNoise
from engine.noise.stabiliser import Stabiliser


@dataclass(frozen=True)
class NoiseModel:
    """For each channel, how the variance grows with the signal and how neighbours are correlated."""

    channels: tuple[ChannelNoise, ...]
    colours: tuple[ColourNoise, ...] = ()

    def to_dict(self) -> dict[str, Any]:
        """The model as JSON values, which `from_dict` and `--noise FILE.json` read."""
        return stored.write(self.channels, self.colours)

    @classmethod
    def from_dict(cls, values: Mapping[str, Any]) -> "NoiseModel":
        """Undo `to_dict`. Raises ValueError, naming what is wrong."""
        return cls(*stored.read(values))

    def describe(self) -> str:
        """A line for each channel."""
        lines = [_describe(channel) for channel in self.channels]
        if len(lines) == 1:
            return lines[0]
        return "\n".join(f"channel {index}: {line}" for index, line in enumerate(lines))

    def stabiliser(self, channels: Sequence[int], strength: float) -> Stabiliser | None:
        """For one channel, or the three of a colour image. None if there is no noise to remove."""
        chosen = [self.channels[index] for index in channels]
        if not any(channel.sigma * strength for channel in chosen):
            return None
        colour = next((colour for colour in self.colours if colour.channels == tuple(channels)), None)
        return Stabiliser(chosen, colour, strength)


def _describe(channel: ChannelNoise) -> str:
    if channel.sigma == 0:
        return stored.NO_NOISE
    curve, text = channel.curve, f"σ {channel.sigma:.3g}"
    if curve.gain:
        text += f" at level {channel.level:.5g}, gain {curve.gain:.3g}"
        text += f", read noise {curve.read_noise:.3g} at offset {curve.offset:.5g}"
    along_y = channel.correlation[1][0] if len(channel.correlation) > 1 else 0
    along_x = channel.correlation[0][1] if len(channel.correlation[0]) > 1 else 0
    if along_x or along_y:
        return f"{text}, correlation {along_x:z.2f} along x and {along_y:z.2f} along y"
    return f"{text}, white"
