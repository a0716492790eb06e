"""A noise model as JSON values. People edit these files, so every value is checked."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import asdict, fields
from typing import Any

import numpy as np

from engine.noise.blocks import SIDE
from engine.noise.channel import ChannelNoise
from engine.noise.check import Check
from engine.noise.colour import ColourNoise
from engine.noise.correlation import WHITE, Lags, coefficient_variances
from engine.noise.curve import Curve
from engine.noise.json_values import as_flag, as_list, as_number, as_numbers, as_table, check_keys, to_lists
from engine.noise.variation import Variation

FORMAT_VERSION = 2
NO_NOISE = "no noise to remove: the pixels pass through unchanged"
_NUMBERS = ("sigma", "level", "gain", "read_noise", "offset")
_MODEL_KEYS: dict[float, tuple[str, ...]] = {1: ("format_version", "channels", "colours")}
_MODEL_KEYS[2] = (*_MODEL_KEYS[1], "mosaic", "spots")
_CHANNEL_KEYS: dict[float, tuple[str, ...]] = {1: (*_NUMBERS, "correlation", "bias", "note")}
_CHANNEL_KEYS[2] = (
    *_CHANNEL_KEYS[1],
    "speckle",
    "rician",
    "sparse",
    "variation",
    "fills",
    "wrapped",
    "check",
)


def write(
    channels: Sequence[ChannelNoise], colours: Sequence[ColourNoise], version: int, **flags: bool
) -> dict[str, Any]:
    values: dict[str, Any] = {
        "format_version": version,
        "channels": list(map(_write_channel, channels)),
    }
    if colours:
        values["colours"] = [
            {"channels": list(colour.channels), "covariances": list(map(to_lists, colour.covariances))}
            for colour in colours
        ]
    return values | _given(flags)


def read(values: Any) -> dict[str, Any]:
    """The fields of a `NoiseModel`."""
    version = values.get("format_version") if isinstance(values, Mapping) else None
    if type(version) not in (int, float) or version is None or version < 1:
        raise ValueError('a noise model is an object with "format_version": 2 and a list of "channels"')
    if version not in _MODEL_KEYS:
        raise ValueError(f"format version {version} is newer than this release reads; upgrade tiledenoise")
    check_keys(values, "the model", _MODEL_KEYS[version])
    channels = tuple(
        _read_channel(channel, version) for channel in as_list(values.get("channels"), "channels")
    )
    if not channels:
        raise ValueError("channels is empty")
    colours = as_list(values.get("colours", []), "colours")
    return {
        "channels": channels,
        "colours": tuple(_read_colour(colour, len(channels), version) for colour in colours),
        "version": int(version),
        **_flags(values, "mosaic", "spots"),
    }


def _given(values: Mapping[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in values.items() if value}


def _flags(values: Mapping[str, Any], *names: str) -> dict[str, Any]:
    return {name: as_flag(values.get(name, False), name) for name in names}


def _write_channel(channel: ChannelNoise) -> dict[str, Any]:
    curve = channel.curve
    numbers = channel.sigma, channel.level, curve.gain, curve.read_noise, curve.offset
    values: dict[str, Any] = dict(zip(_NUMBERS, map(float, numbers), strict=True))
    values["correlation"] = to_lists(channel.correlation)
    if channel.bias:
        values["bias"] = to_lists(channel.bias)
    if channel.sigma == 0:
        values["note"] = NO_NOISE
    optional = {
        "speckle": curve.speckle,
        "rician": channel.rician,
        "sparse": channel.sparse,
        "variation": channel.variation and _write_variation(channel.variation),
        "fills": list(channel.fills),
        "wrapped": channel.wrapped,
        "check": channel.check and asdict(channel.check),
    }
    return values | _given(optional)


def _write_variation(variation: Variation) -> dict[str, Any]:
    tables = {"place": to_lists(variation.place), "stack": to_lists(variation.stack)}
    return _given({"shape": list(variation.shape), **tables, "cycle": list(variation.cycle)})


def _read_channel(values: Any, version: int) -> ChannelNoise:
    check_keys(values, "a channel", _CHANNEL_KEYS[version])
    given = {name: as_number(values[name], name) for name in (*_NUMBERS, "speckle") if name in values}
    if not given.keys() & {"sigma", "gain", "read_noise"}:
        raise ValueError("a channel needs sigma, or gain and read_noise")
    if min(given.get("sigma", 0), given.get("read_noise", 0)) < 0:
        raise ValueError("sigma and read_noise cannot be negative")
    gain, offset = given.get("gain", 0.0), given.get("offset", 0.0)
    speckle, flags = given.get("speckle", 0.0), _flags(values, "rician", "sparse", "wrapped")
    curve = Curve(
        given.get("read_noise", 0.0 if gain or speckle else given.get("sigma", 0.0)), gain, offset, speckle
    )
    if speckle and not (0 < speckle <= 10 and curve.read_noise):
        raise ValueError("speckle must be from 0 to 10, and needs a read_noise above 0, however small")
    if flags["sparse"] and gain <= 0:
        raise ValueError("sparse counts need a gain above 0")
    if sum(map(bool, (gain, speckle, flags["rician"]))) > 1:
        raise ValueError("a channel can have only one of gain, speckle and rician")
    correlation = _lags(values.get("correlation", WHITE), "correlation")
    if correlation[0][0] != 1:
        raise ValueError("correlation must start with 1, a pixel's correlation with itself")
    bias = as_table(values.get("bias", []), "bias")
    if bias and len(bias[0]) != 2:
        raise ValueError("bias must be a list of [level, bias] pairs")
    pairs = tuple((level, amount) for level, amount in bias)
    channel = ChannelNoise(
        curve,
        given.get("level", offset + gain),
        correlation,
        pairs,
        variation=_read_variation(values["variation"]) if "variation" in values else None,
        fills=as_numbers(values.get("fills", []), "fills"),
        check=_read_check(values["check"]) if "check" in values else None,
        **flags,
    )
    if gain and not channel.sigma:
        raise ValueError("level must be a typical signal, at which there is noise")
    if not math.isclose(given.get("sigma", channel.sigma), channel.sigma, rel_tol=0.01):
        raise ValueError(
            f"sigma is {given['sigma']:g}, but gain, read_noise, offset and level make it {channel.sigma:g}; "
            "remove one or the other, or scale the model with --strength"
        )
    return channel


def _read_variation(values: Any) -> Variation | None:
    check_keys(values, "variation", [field.name for field in fields(Variation)])
    shape, place = as_numbers(values.get("shape"), "shape"), as_table(values.get("place", []), "place")
    stack = tuple(as_numbers(knots, "stack") for knots in as_list(values.get("stack", []), "stack"))
    cycle = as_numbers(values.get("cycle", []), "cycle")
    if len(shape) < 2 or any(length < 1 or length % 1 for length in shape):
        raise ValueError(
            "shape must give the lengths of the axes that stack planes, the height and the width"
        )
    if stack and len(stack) != len(shape) - 2:
        raise ValueError("stack needs a list of factors for each axis of shape but the last two")
    if not all((*place, *stack)) or not all(
        1e-4 <= factor <= 1e4 for row in (*place, *stack, cycle) for factor in row
    ):
        raise ValueError("variation needs factors from 0.0001 to 10000")
    return Variation(tuple(map(int, shape)), place, stack, cycle) or None


def _read_check(values: Any) -> Check:
    names = [field.name for field in fields(Check)]
    check_keys(values, "check", names)
    return Check(*(as_number(values.get(name), name) for name in names))


def _read_colour(values: Any, count: int, version: int) -> ColourNoise:
    check_keys(values, "a colour", ("channels", "covariances"))
    channels, covariances = (as_list(values.get(name), name) for name in ("channels", "covariances"))
    apart = version > 1 and not covariances
    if (
        len(channels) != 3
        or not (apart or len(covariances) == 3)
        or any(index not in range(count) for index in channels)
    ):
        raise ValueError("a colour needs three of the model's channels, and three covariances")
    return ColourNoise(tuple(map(int, channels)), tuple(_lags(table, "covariances") for table in covariances))


def _lags(values: Any, name: str) -> Lags:
    table = as_table(values, name)
    if not (0 < len(table) <= SIDE and 0 < len(table[0]) <= SIDE):
        raise ValueError(f"{name} must have 1 to {SIDE} rows and columns")
    square, variance = np.pad(table, [(0, SIDE - n) for n in np.shape(table)]), table[0][0]
    if abs(square).max() > variance or coefficient_variances(square).min() < -0.1 * variance:
        raise ValueError(f"no noise can have this {name}: some frequency would get a negative variance")
    return table
