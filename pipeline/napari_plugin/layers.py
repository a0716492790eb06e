"""What a napari image layer says of its axes and of the part in view, and where a result belongs."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from pipeline import InputError
from pipeline.napari_plugin.work import Box

TRIAL_SIDE = 512

_STACK_AXES = "ABDEFGHIJKLMNOPQRUVWTZ"
_LOOK = ("rgb", "colormap", "contrast_limits", "gamma", "blending", "opacity", "interpolation2d")
_PLACE = ("scale", "rotate", "shear", "affine", "units", "axis_labels")


def full_resolution(layer: Any) -> Any:
    return layer.data[0] if layer.multiscale else layer.data


def likely_axes(layer: Any) -> str:
    """From labels such as "time, channel, y, x". Otherwise the last two are Y and X, as napari shows them."""
    initials = [str(label)[:1].upper() for label in layer.axis_labels]
    if not ({"Y", "X"} <= set(initials) <= set("TCZYX") and len(set(initials)) == layer.ndim):
        initials = list((_STACK_AXES + "YX")[-layer.ndim :])
    return "".join(initials) + "S" * layer.rgb


def part_in_view(layer: Any, dims: Any, centre: Sequence[float]) -> Box:
    """At full resolution: the current slice, cut to what is seen and to TRIAL_SIDE around `centre`."""
    if dims.ndisplay != 2:
        raise InputError("A trial needs the 2D view.")
    shape = full_resolution(layer).shape
    point = np.array(dims.point, float)
    point[list(dims.displayed)] = centre[-2:]
    shown = [axis - (dims.ndim - layer.ndim) for axis in dims.displayed]
    box = [slice(0, length) for length in shape]
    for axis, position in enumerate(np.rint(layer.world_to_data(point)).astype(int).tolist()):
        if axis in shown:
            factor = layer.downsample_factors[layer.data_level][axis]
            first, last = layer.corner_pixels[:, axis]
            low, high = int(first * factor), min(round((last + 1) * factor), shape[axis])
            start = max(min(position - TRIAL_SIDE // 2, high - TRIAL_SIDE), low)
            box[axis] = slice(start, min(start + TRIAL_SIDE, high))
            is_seen = high - low > 1 or shape[axis] == 1
        else:
            box[axis], is_seen = slice(position, position + 1), 0 <= position < shape[axis]
        if not is_seen:
            raise InputError(f"No part of {layer.name} is in view.")
    return tuple(box)


def shown_like(layer: Any, box: Box | None = None) -> dict[str, Any]:
    """Keywords for `add_image` that lay a result over `box` of the layer, in the same colours."""
    corner = np.array([span.start for span in box[: layer.ndim]] if box else [0] * layer.ndim)
    # The layer's own translation comes before its affine.
    translate = layer.affine.inverse(layer.data_to_world(corner))
    state = layer.as_layer_data_tuple()[1]
    return {name: state[name] for name in (*_LOOK, *_PLACE)} | {"translate": translate}
