"""Choose the axes whose neighbours help, and say why."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from engine.across import Across, Bands
from engine.across.bands import find_bands
from engine.across.grain import between_bands, between_planes
from engine.across.planes import likeness
from engine.noise import NoiseModel
from pipeline.errors import InputError
from pipeline.image import Image
from pipeline.image.planes import channel_groups
from pipeline.noise.neighbours import long_axes, sample_bands, sample_planes, some_channels

ALIKE = 0.5
"""The share of their detail from which planes gain by being filtered together."""
_LEAST_SHARED, _MOST_SHARED = 0.1, 0.8
"""Of the noise. Less is within the error of the model, and with more there is too little to average."""


class _Axis(NamedTuple):
    letter: str
    likeness: float
    shared: tuple[float, ...]

    @property
    def helps(self) -> bool:
        return self.likeness > ALIKE and max(self.shared, default=0) < _MOST_SHARED

    def describe(self) -> str:
        text = f"neighbours along {self.letter} share {self.likeness:.0%} of their detail"
        return f"{text} and {self.shared[0]:.0%} of their noise" if self.shared else text


def check_axes(image: Image, asked: str) -> None:
    known = image.axes + "C" * ("S" in image.axes)
    if asked not in ("auto", "none") and (missing := [letter for letter in asked if letter not in known]):
        raise InputError(
            f"--across names {missing[0]}, and the image's axes are {image.axes}. "
            "Name one of those, or rename them with --axes."
        )


def has_neighbours(image: Image) -> bool:
    return bool(long_axes(image)) or sum(len(group) == 1 for group in channel_groups(image)) > 1


def choose_across(image: Image, noise: NoiseModel, asked: str, is_white: bool) -> Across:
    """`asked` is "auto" or letters. Noise that `is_white` was stated to be, so no neighbours share any."""
    noise, auto = replace(noise, across=Across()), asked == "auto"
    candidates = [axis for axis in long_axes(image) if auto or image.axes[axis] in asked]
    axes = [_measure(image, noise, axis, is_white) for axis in candidates] if some_channels(noise) else []
    reasons = [axis.describe() for axis in axes]
    if not auto:
        reasons.insert(0, f"--across {asked} was given")

    def gain(axis: _Axis) -> float:
        """A short axis has fewer neighbours to offer."""
        length = image.shape[image.axes.index(axis.letter)]
        return axis.likeness * (1 - max(axis.shared, default=0)) * (1 - 1 / min(length, 8))

    helpful = [axis for axis in axes if axis.helps or not auto]
    best = max(helpful, key=gain, default=_Axis("", 0, ()))
    if len(helpful) > 1:
        reasons.append(f"planes are crossed along one axis, and {best.letter} helps most")
    bands = _find_bands(image, noise, not auto, is_white) if auto or {*asked} & {*"CS"} else None
    if bands is not None:
        count, components = (
            sum(map(len, parts)) for parts in ([b.channels for b in bands], [b.components for b in bands])
        )
        reasons.append(
            f"{count} bands are alike, with {components} component(s) above the noise"
            if bands
            else "no bands are alike"
        )
    return Across(best.letter, best.shared, tuple(bands or ()), "; ".join(reasons))


def _measure(image: Image, noise: NoiseModel, axis: int, is_white: bool) -> _Axis:
    _, windows, covariances = sample_planes(image, noise, axis, some_channels(noise))
    grains = [found for found in map(between_planes, windows, covariances) if found]
    shares = [
        [float(grain.is_copy or (not is_white and grain.shared_noise)) for grain in found] for found in grains
    ]
    shared = np.minimum.accumulate(np.median(shares, axis=0)).round(3).tolist() if shares else [0.0]
    if shared[0] < _LEAST_SHARED:
        shared = []
    found = (likeness(*channel, max(shared, default=0)) for channel in zip(windows, covariances, strict=True))
    # The least alike channel decides, so that none is harmed. One that is empty counts as alike.
    least = min((common / detail for common, detail in found if detail), default=0.0)
    return _Axis(image.axes[axis], float(np.clip(least, 0, 1)), tuple(shared))


def _find_bands(image: Image, noise: NoiseModel, forced: bool, is_white: bool) -> list[Bands] | None:
    """None if there is none to compare."""
    found = None
    for channels, windows, covariances in sample_bands(image, noise):
        # Noise that bands share would gather in one component, and pass for signal there.
        grains = between_bands(windows, covariances).items()
        apart = {i for i, g in grains if g.is_copy or (not (is_white or forced) and g.shared_noise > 0.3)}
        kept = [i for i in range(len(channels)) if i not in apart]
        found = found or []
        if len(kept) > 1:
            found += find_bands(
                windows[kept], [covariances[i] for i in kept], [channels[i] for i in kept], forced
            )
    return found
