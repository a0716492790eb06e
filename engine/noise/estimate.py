"""From a sample of pixels, as (channels, windows, y, x) with NaN where invalid, to a noise model."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from typing import Any

from numpy.typing import NDArray

from engine.noise.channel import ChannelNoise
from engine.noise.channel_fit import Kind, estimate_channel, median
from engine.noise.colour_fit import estimate_colour, grey_as_colour
from engine.noise.correlation import WHITE
from engine.noise.fills import find_fills, without_fills, without_strips
from engine.noise.layout import Layout
from engine.noise.model import NoiseModel
from engine.noise.patterns import is_labels, is_mosaic, is_wrapped, split_sites

_WHITE_KINDS = ("gaussian", "poisson-gaussian")


def estimate_model(
    sample: NDArray[Any],
    colours: Sequence[Sequence[int]] = (),
    *,
    kind: Kind = "auto",
    layout: Layout | None = None,
    each: Callable[..., Iterable[Any]] = map,
) -> NoiseModel:
    """`colours` lists the RGB triples among the channels. `each` may be a pool's map.

    Without a layout, the windows are the planes of a stack.
    """
    layout = layout or Layout.of_planes(sample.shape[1:])
    if mosaic := _is_mosaic(sample):
        sample, layout = split_sites(sample, layout)
    channels = list(each(lambda windows: _measure(windows, layout, kind), sample))
    found = []
    for rgb in colours:
        # One source of light makes the speckle of all three.
        if sum(channels[index].curve.speckle > 0 for index in rgb) == 2:
            odd = next(index for index in rgb if not channels[index].curve.speckle)
            channels[odd] = _measure(sample[odd], layout, "speckle")
        if not (colour := grey_as_colour(sample, rgb)) and kind not in _WHITE_KINDS:
            windows = [without_strips(without_fills(sample[index], channels[index].fills)) for index in rgb]
            noises, colour = estimate_colour(windows, [channels[index] for index in rgb], rgb, each)
            for index, noise in zip(rgb, noises, strict=True):
                channels[index] = noise
        found += [colour] if colour else []
    return NoiseModel(tuple(map(_as_checked, channels)), tuple(found), mosaic=mosaic, spots=True)


def white_model(
    sample: NDArray[Any], sigmas: Sequence[float], colours: Sequence[Sequence[int]] = ()
) -> NoiseModel:
    """White Gaussian noise of known σ. The sample centres the pixels, so that float32 can hold them."""
    channels = map(_stated, sample, sigmas)
    greys = (grey_as_colour(sample, rgb) for rgb in colours if len({sigmas[index] for index in rgb}) == 1)
    return NoiseModel(tuple(channels), tuple(filter(None, greys)), mosaic=_is_mosaic(sample))


def _is_mosaic(sample: NDArray[Any]) -> bool:
    return len(sample) == 1 and is_mosaic(sample[0])


def _stated(windows: NDArray[Any], sigma: float) -> ChannelNoise:
    fills = find_fills(windows) if sigma else ()
    windows = without_fills(windows, fills)
    noise = ChannelNoise.white(sigma, median(windows))
    return replace(noise, fills=fills, wrapped=sigma > 0 and is_wrapped(windows))


def _measure(windows: NDArray[Any], layout: Layout, kind: Kind) -> ChannelNoise:
    fills = find_fills(windows)
    windows = without_fills(windows, fills)
    if is_labels(windows):
        return ChannelNoise.white(0.0, median(windows))
    windows = without_strips(windows)
    if (wrapped := is_wrapped(windows)) and kind == "auto":
        return replace(ChannelNoise.white(0.0, median(windows)), wrapped=True)
    noise = estimate_channel(windows, layout, kind)
    if kind in _WHITE_KINDS:
        # What kind of noise it is was stated, so the sample is not asked whether it is noise at all.
        noise = replace(noise, correlation=WHITE, check=None)
    return replace(noise, fills=fills, wrapped=wrapped) if noise.sigma else noise


def _as_checked(noise: ChannelNoise) -> ChannelNoise:
    return noise.times(noise.check.share) if noise.check else noise
