"""A noise model as JSON values. People edit these files, so every value is checked."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from engine.noise.blocks import SIDE
from engine.noise.channel import ChannelNoise
from engine.noise.colour import ColourNoise
from engine.noise.correlation import WHITE, Lags, coefficient_variances
from engine.noise.curve import Curve

FORMAT_VERSION = 1
NO_NOISE = "no noise to remove: the pixels pass through unchanged"
_NUMBERS = ("sigma", "level", "gain", "read_noise", "offset")


def write(channels: Sequence[ChannelNoise], colours: Sequence[ColourNoise]) -> dict[str, Any]:
    values: dict[str, Any] = {
        "format_version": FORMAT_VERSION,
        "channels": list(map(_write_channel, channels)),
    }
    if colours:
        values["colours"] = [
            {"channels": list(colour.channels), "covariances": list(map(_lists, colour.covariances))}
            for colour in colours
        ]
    return values


def read(values: Any) -> tuple[tuple[ChannelNoise, ...], tuple[ColourNoise, ...]]:
    version = values.get("format_version") if isinstance(values, Mapping) else None
    if type(version) not in (int, float) or version is None or version < 1:
        raise ValueError('a noise model is an object with "format_version": 1 and a list of "channels"')
    if version != FORMAT_VERSION:
        raise ValueError(f"format version {version} is newer than this release reads; upgrade tiledenoise")
    _check_keys(values, "the model", ("format_version", "channels", "colours"))
    channels = tuple(map(_read_channel, _list(values.get("channels"), "channels")))
    if not channels:
        raise ValueError("channels is empty")
    colours = _list(values.get("colours", []), "colours")
    return channels, tuple(_read_colour(colour, len(channels)) for colour in colours)


def _write_channel(channel: ChannelNoise) -> dict[str, Any]:
    curve = channel.curve
    numbers = channel.sigma, channel.level, curve.gain, curve.read_noise, curve.offset
    values: dict[str, Any] = dict(zip(_NUMBERS, map(float, numbers), strict=True))
    values["correlation"] = _lists(channel.correlation)
    if channel.bias:
        values["bias"] = _lists(channel.bias)
    if channel.sigma == 0:
        values["note"] = NO_NOISE
    return values


def _read_channel(values: Any) -> ChannelNoise:
    _check_keys(values, "a channel", (*_NUMBERS, "correlation", "bias", "note"))
    given = {name: _number(values[name], name) for name in _NUMBERS if name in values}
    if not given.keys() & {"sigma", "gain", "read_noise"}:
        raise ValueError("a channel needs sigma, or gain and read_noise")
    if min(given.get("sigma", 0), given.get("read_noise", 0)) < 0:
        raise ValueError("sigma and read_noise cannot be negative")
    gain, offset = given.get("gain", 0.0), given.get("offset", 0.0)
    curve = Curve(given.get("read_noise", 0.0 if gain else given.get("sigma", 0.0)), gain, offset)
    correlation = _lags(values.get("correlation", WHITE), "correlation")
    if correlation[0][0] != 1:
        raise ValueError("correlation must start with 1, a pixel's correlation with itself")
    bias = _table(values.get("bias", []), "bias")
    if bias and len(bias[0]) != 2:
        raise ValueError("bias must be a list of [level, bias] pairs")
    pairs = tuple((level, amount) for level, amount in bias)
    channel = ChannelNoise(curve, given.get("level", offset + gain), correlation, pairs)
    if gain and not channel.sigma:
        raise ValueError("level must be a typical signal, at which there is noise")
    if not math.isclose(given.get("sigma", channel.sigma), channel.sigma, rel_tol=0.01):
        raise ValueError(
            f"sigma is {given['sigma']:g}, but gain, read_noise, offset and level make it {channel.sigma:g}; "
            "remove one or the other, or scale the model with --strength"
        )
    return channel


def _read_colour(values: Any, count: int) -> ColourNoise:
    _check_keys(values, "a colour", ("channels", "covariances"))
    channels, covariances = (_list(values.get(name), name) for name in ("channels", "covariances"))
    if len(channels) != 3 or len(covariances) != 3 or any(index not in range(count) for index in channels):
        raise ValueError("a colour needs three of the model's channels, and three covariances")
    return ColourNoise(tuple(map(int, channels)), tuple(_lags(table, "covariances") for table in covariances))


def _check_keys(values: Any, name: str, known: Sequence[str]) -> None:
    if not isinstance(values, Mapping):
        raise ValueError(f"{name} must be an object, not {values!r}")
    for key in values:
        if key not in known:
            raise ValueError(f"{name} has the unknown key {key!r}; the keys are {', '.join(known)}")


def _list(values: Any, name: str) -> Sequence[Any]:
    if not isinstance(values, list | tuple):
        raise ValueError(f"{name} must be a list, not {values!r}")
    return values


def _number(value: Any, name: str) -> float:
    if isinstance(value, bool) or not isinstance(value, int | float) or not abs(value) < 1.79e308:
        raise ValueError(f"{name} must be a finite number, not {value!r}")
    return float(value)


def _table(values: Any, name: str) -> Lags:
    rows = tuple(tuple(_number(value, name) for value in _list(row, name)) for row in _list(values, name))
    if len({len(row) for row in rows}) > 1:
        raise ValueError(f"the rows of {name} must be equally long")
    return rows


def _lags(values: Any, name: str) -> Lags:
    table = _table(values, name)
    if not (0 < len(table) <= SIDE and 0 < len(table[0]) <= SIDE):
        raise ValueError(f"{name} must have 1 to {SIDE} rows and columns")
    square, variance = np.pad(table, [(0, SIDE - n) for n in np.shape(table)]), table[0][0]
    if abs(square).max() > variance or coefficient_variances(square).min() < -0.1 * variance:
        raise ValueError(f"no noise can have this {name}: some frequency would get a negative variance")
    return table


def _lists(table: Sequence[Sequence[float]]) -> list[list[float]]:
    return [list(row) for row in table]
