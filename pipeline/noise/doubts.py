"""What finding the noise had to assume, or could not make sure of, with the flag that settles it."""

from collections.abc import Iterator

from engine.noise import NoiseModel
from engine.noise.channel import ChannelNoise
from engine.noise.check import WEAKEST
from pipeline.image import Image
from pipeline.noise.sample import stacked_shape

_PLAIN_TO_SEE = 0.1
"""Of the image's own σ. Grain fainter than this is left without a word, whether it is noise or texture."""
_STRONGEST = 2.0
_LISTED = 6


def doubts(image: Image, noise: NoiseModel) -> Iterator[str]:
    """They follow from the model alone, so a resumed run has the same."""
    if noise.mosaic:
        yield (
            "The pixels are taken for a Bayer mosaic, and each of its four sites is denoised apart. "
            'If they are not one, give --noise the JSON of `info --json`, with "mosaic" set to false.'
        )
    if noise.for_shape(stacked_shape(image)) != noise:
        yield (
            "The noise model varies with place or plane in an image of another shape, so its typical "
            "level is used throughout. Leave out --noise to measure this image."
        )
    channels: dict[str, list[str]] = {}
    for index, channel in enumerate(noise.channels):
        for text in _for_channel(channel):
            channels.setdefault(text, []).append(str(index))
    for text, indices in channels.items():
        listed = ", ".join(indices[:_LISTED]) + ", ..." * (len(indices) > _LISTED)
        yield text if len(indices) == len(noise.channels) else f"Channel {listed}: {text}"


def _for_channel(channel: ChannelNoise) -> Iterator[str]:
    if channel.fills:
        values = [
            str(int(fill)) if fill % 1 == 0 and abs(fill) < 1e15 else repr(fill) for fill in channel.fills
        ]
        yield (
            f"Pixels of {' and '.join(values)} lie far from all others, so they are taken for a fill "
            f"value and kept as they are. --nodata={values[0]} declares that, in the output too."
        )
    if channel.wrapped and channel.sigma:
        yield "The pixels look like wrapped phase, whose wraps will be smeared. Denoise its cosine and sine."
    elif channel.wrapped:
        yield (
            "The pixels look like wrapped phase, whose wraps would be smeared, so they are left as they are. "
            "Denoise its cosine and sine, or give --noise gaussian if they are not angles."
        )
    if not (check := channel.check):
        return
    if check.texture > 0.4:
        if check.contrast > _PLAIN_TO_SEE:
            yield (
                "The flattest areas look more like texture than like noise, so little is removed. "
                "If it is noise, give --noise poisson-gaussian, or state it with --sigma."
            )
    elif check.lowest < WEAKEST and check.contrast > _PLAIN_TO_SEE:
        yield (
            "In part of the image the noise is far weaker than its model, so less is removed everywhere. "
            "Look at `preview`, and raise --strength if grain is left."
        )
    elif check.highest > _STRONGEST and check.contrast * check.highest > 4 * _PLAIN_TO_SEE:
        yield (
            "In part of the image the noise is far stronger than its model, and some will be left there. "
            "Look at `preview`, and raise --strength to remove more."
        )
