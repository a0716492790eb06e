"""Bounded samples of neighbouring planes and bands, and what they tell of the noise."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from engine.across import BAND_RUN
from engine.across.grain import Grain, between_bands, between_planes
from engine.noise import NoiseModel
from engine.noise.channel import ChannelNoise
from engine.noise.correlation import WHITE
from engine.noise.curve import Floats
from engine.noise.fills import without_fills
from pipeline.image import Image
from pipeline.image.planes import (
    channel_axes,
    channel_count,
    channel_groups,
    channels_in,
    is_thin,
    read_planes,
    stack_axes,
    whole,
)
from pipeline.noise.sample import read_sample, stacked_shape

_RUN = 4
"""Planes in a row."""
_RUNS, _BAND_WINDOWS = 16, 48
_MOST_CHANNELS = 8
"""Of many, so many stand for all when planes are compared."""
_OVERSTATED = 0.25
"""A model is lowered where neighbours show more than this share of its variance to be texture."""


class Sample(NamedTuple):
    """Stabilised windows of some channels."""

    channels: list[int]
    windows: NDArray[Any]
    covariances: list[Floats]


def long_axes(image: Image) -> list[int]:
    """Those along which a plane has neighbours."""
    return [] if is_thin(image) else [axis for axis in stack_axes(image) if image.shape[axis] > 1]


def band_runs(image: Image, noise: NoiseModel) -> list[list[int]]:
    """The channels that could be filtered together: those of one run that have noise and are not colours."""
    single = {group[0] for group in channel_groups(image) if len(group) == 1}
    runs: dict[int, list[int]] = {}
    for position, channel in enumerate(channels_in(image, whole(image))):
        if channel is not None and channel in single and noise.channels[channel].sigma:
            runs.setdefault(position // BAND_RUN, []).append(channel)
    one_axis = sum(image.shape[axis] > 1 for axis in channel_axes(image)) == 1
    return [run for run in runs.values() if len(run) > 1] if one_axis and not is_thin(image) else []


def sample_bands(image: Image, noise: NoiseModel) -> Iterator[Sample]:
    """For each of `band_runs`, as (channels, windows, y, x)."""
    if runs := band_runs(image, noise):
        pixels, layout = read_sample(image, _BAND_WINDOWS)
        yield from (_stabilised(image, noise, run, pixels, layout.corners) for run in runs)


def sample_planes(image: Image, noise: NoiseModel, axis: int, channels: Sequence[int]) -> Sample:
    """As (channels, runs, planes, y, x)."""
    pixels, layout = read_sample(image, 2 * _RUNS)
    axes, length = stack_axes(image), min(_RUN, image.shape[axis])
    lengths, (height, width) = [image.shape[each] for each in axes], pixels.shape[2:]
    most = max(2**22 // (channel_count(image) * length * height * width), 2)
    starts: dict[tuple[int, ...], None] = {}
    for plane, top, left in layout.corners.tolist():
        index = list(map(int, np.unravel_index(plane, lengths)))
        index[axes.index(axis)] = min(index[axes.index(axis)], image.shape[axis] - length)
        starts[*index, top, left] = None
    runs, corners = [], []
    for *index, top, left in list(starts)[:: math.ceil(len(starts) / min(_RUNS, most))]:
        spans = {
            each: slice(at, at + (length if each == axis else 1))
            for each, at in zip(axes, index, strict=True)
        }
        spans |= {
            image.axes.index("Y"): slice(top, top + height),
            image.axes.index("X"): slice(left, left + width),
        }
        runs.append(
            read_planes(image, tuple(spans.get(each, span) for each, span in enumerate(whole(image))))
        )
        first, stride = np.ravel_multi_index(index, lengths), math.prod(lengths[axes.index(axis) + 1 :])
        corners += [(first + step * stride, top, left) for step in range(length)]
    sample = _stabilised(image, noise, channels, np.concatenate(runs).swapaxes(0, 1), np.array(corners))
    return sample._replace(
        windows=sample.windows.reshape(len(channels), -1, length, *sample.windows.shape[2:])
    )


def some_channels(noise: NoiseModel) -> list[int]:
    noisy = [index for index, channel in enumerate(noise.channels) if channel.sigma]
    return noisy[:: math.ceil(len(noisy) / _MOST_CHANNELS) or 1]


def without_texture(image: Image, noise: NoiseModel) -> NoiseModel:
    """The model, lowered wherever neighbours share a texture that a plane by itself passed off as noise."""
    grains: list[tuple[int, Grain]] = []
    for sample in sample_bands(image, noise):
        grains += [
            (sample.channels[i], grain)
            for i, grain in between_bands(sample.windows, sample.covariances).items()
        ]
    # Red, green and blue have one model, and many bands tell more of each other than planes do.
    if not image.colour and 0 < len(channels := some_channels(noise)) == sum(
        c.sigma > 0 for c in noise.channels
    ):
        for axis in long_axes(image):
            for channel, runs, covariance in zip(*sample_planes(image, noise, axis, channels), strict=True):
                # Noise that planes share fades within a few, if it is no fixed pattern.
                grains += [(channel, grain) for grain in between_planes(runs, covariance)[_RUN - 2 :]]
    lowered = list(noise.channels)
    for channel, grain in sorted(grains, key=lambda found: found[1].shared_noise):
        if grain.is_texture and grain.shared_noise > _OVERSTATED and not grain.is_copy:
            lowered[channel] = _lowered(noise.channels[channel], grain)
    return replace(noise, channels=tuple(lowered))


def _lowered(channel: ChannelNoise, grain: Grain) -> ChannelNoise:
    if channel.sparse or channel.rician:
        return channel
    if grain.is_white:
        # What was taken for the correlation of the noise was the texture's.
        share = max(grain.own[1], grain.own[1] / (grain.own + grain.common)[1] * grain.expected[1])
        return replace(channel.times(round(min(share, 1) ** 0.5, 3)), correlation=WHITE)
    return channel.times(round((1 - grain.shared_noise) ** 0.5, 3))


def _stabilised(
    image: Image, noise: NoiseModel, channels: Sequence[int], pixels: NDArray[Any], corners: NDArray[Any]
) -> Sample:
    noise = noise.for_shape(stacked_shape(image))
    if noise.mosaic:  # One site stands for the four.
        pixels, corners = pixels[..., ::2, ::2], corners // [1, 2, 2]
    height, width = pixels.shape[2:]
    places = [(plane, range(y, y + height), range(x, x + width)) for plane, y, x in corners.tolist()]
    windows, covariances = np.empty((len(channels), *pixels.shape[1:]), np.float32), []
    for row, channel in zip(windows, channels, strict=True):
        stabiliser = noise.stabiliser([channel], 1)
        assert stabiliser, "the channels have noise"
        covariances.append(stabiliser.covariance[0])
        for out, window, place in zip(
            row, without_fills(pixels[channel], noise.channels[channel].fills), places, strict=True
        ):
            out[:] = stabiliser.to_unit_variance(window[None], place)[0]
    return Sample(list(channels), windows, covariances)
