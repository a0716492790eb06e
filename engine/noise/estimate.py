"""From a sample of pixels, as (channels, windows, y, x) with NaN where invalid, to a noise model."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from typing import Any

from numpy.typing import NDArray

from engine.noise.channel import ChannelNoise, estimate_channel, median
from engine.noise.colour import estimate_colour
from engine.noise.correlation import WHITE
from engine.noise.model import NoiseModel


def estimate_model(
    sample: NDArray[Any],
    colours: Sequence[Sequence[int]] = (),
    *,
    gain: bool = True,
    correlation: bool = True,
    each: Callable[..., Iterable[Any]] = map,
) -> NoiseModel:
    """`colours` lists the RGB triples among the channels. `each` may be a pool's map."""
    channels = list(each(lambda windows: estimate_channel(windows.astype(float), gain), sample))
    if not correlation:
        return NoiseModel(tuple(replace(channel, correlation=WHITE) for channel in channels))
    found = (estimate_colour(sample, channels, rgb, each) for rgb in colours)
    return NoiseModel(tuple(channels), tuple(filter(None, found)))


def white_model(sample: NDArray[Any], sigmas: Sequence[float]) -> NoiseModel:
    """White Gaussian noise of known σ. The sample only centres the pixels, so that float32 can hold them."""
    pairs = zip(sigmas, sample, strict=True)
    return NoiseModel(tuple(ChannelNoise.white(sigma, median(windows)) for sigma, windows in pairs))
