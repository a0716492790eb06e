"""The noise of an image: what users see, save and reuse."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field, replace
from typing import Any

from engine.across import Across
from engine.noise import stored
from engine.noise.channel import ChannelNoise
from engine.noise.colour import ColourNoise
from engine.noise.patterns import site_shape
from engine.noise.stabiliser import Stabiliser


@dataclass(frozen=True)
class NoiseModel:
    """For each channel, how the variance grows with the signal and how neighbours are correlated."""

    channels: tuple[ChannelNoise, ...]
    colours: tuple[ColourNoise, ...] = ()
    mosaic: bool = False
    """Each site of a 2×2 cell has its own colour, and is denoised as a plane of its own."""
    spots: bool = False
    """Whether faint spots are given back the light that denoising took."""
    version: int = stored.FORMAT_VERSION
    """A model that was read keeps its format, and with that its meaning and its digest."""

    across: Across = field(default=Across(), compare=False)
    """What was chosen for one image. An unfinished run keeps it, but it is no part of a saved model."""

    def to_dict(self) -> dict[str, Any]:
        """The model as JSON values, which `from_dict` and `--noise FILE.json` read."""
        values = stored.write(self.channels, self.colours, self.version, mosaic=self.mosaic, spots=self.spots)
        return values | ({"across": asdict(self.across)} if self.across.reason else {})

    @classmethod
    def from_dict(cls, values: Mapping[str, Any]) -> "NoiseModel":
        """Undo `to_dict`. Raises ValueError, naming what is wrong."""
        if isinstance(values, Mapping) and "across" in values:
            model = cls.from_dict({key: value for key, value in values.items() if key != "across"})
            return replace(model, across=Across.from_dict(values["across"]))
        return cls(**stored.read(values))

    def describe(self) -> str:
        """A line for each channel."""
        return _by_channel([_describe(channel) for channel in self.channels])

    def for_shape(self, shape: tuple[int, ...]) -> "NoiseModel":
        """For an image with these stack axes, height and width: without variation that was another's."""
        shape = site_shape(shape) if self.mosaic else shape
        channels = (
            replace(channel, variation=channel.variation.for_shape(shape) or None)
            if channel.variation
            else channel
            for channel in self.channels
        )
        return replace(self, channels=tuple(channels))

    def groups(self, given: Sequence[tuple[int, ...]]) -> list[tuple[int, ...]]:
        """The channels that are filtered together, given the image's colour triples and single channels."""
        apart = {colour.channels for colour in self.colours if colour.apart}
        bands = {channel: bands.channels for bands in self.across.bands for channel in bands.channels}
        parts = (part for group in given for part in (zip(group) if group in apart else [group]))
        return list(dict.fromkeys(bands.get(part[0], part) for part in parts))

    def stabiliser(self, channels: Sequence[int], strength: float) -> Stabiliser | None:
        """For one of `groups`. None if there is no noise to remove."""
        chosen = [self.channels[index] for index in channels]
        if not any(channel.sigma * strength for channel in chosen):
            return None
        colour = next((c for c in self.colours if c.channels == tuple(channels) and not c.apart), None)
        bands = next((bands for bands in self.across.bands if bands.channels == tuple(channels)), None)
        return Stabiliser(chosen, bands or colour, strength)


def describe_checks(model: NoiseModel) -> str:
    """A line for each channel that was checked."""
    return _by_channel([channel.check.describe() if channel.check else "" for channel in model.channels])


def _by_channel(lines: Sequence[str]) -> str:
    if len(lines) == 1:
        return lines[0]
    return "\n".join(f"channel {index}: {line}" for index, line in enumerate(lines) if line)


def _describe(channel: ChannelNoise) -> str:
    if channel.sigma == 0:
        return stored.NO_NOISE
    curve, text = channel.curve, f"σ {channel.sigma:.3g}"
    if curve.gain:
        text += f" at level {channel.level:.5g}, gain {curve.gain:.3g}"
        text += f", read noise {curve.read_noise:.3g} at offset {curve.offset:.5g}"
    if curve.speckle:
        text = f"speckle, with a σ of {curve.speckle:.3g} in the logarithm"
    if channel.sparse:
        rate = (channel.level - curve.offset) / curve.gain
        text = f"sparse counts, {rate:.2g} a pixel, gain {curve.gain:.3g}"
    if channel.rician:
        text = f"Rician, {text}"
    if variation := channel.variation:
        parts = {"place": variation.place, "plane": variation.stack or variation.cycle}
        text += f", varying with {' and '.join(name for name, part in parts.items() if part)}"
    along_y = channel.correlation[1][0] if len(channel.correlation) > 1 else 0
    along_x = channel.correlation[0][1] if len(channel.correlation[0]) > 1 else 0
    if along_x or along_y:
        return f"{text}, correlation {along_x:z.2f} along x and {along_y:z.2f} along y"
    return f"{text}, white"
