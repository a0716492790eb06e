"""Which frames make a stack, in which order, and where it lies."""

from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pipeline.errors import InputError
from pipeline.formats.dicom.frames import Frame

_SAME_PLACE = 1e-3
"""In millimetres."""


def stacks(frames: Sequence[Frame]) -> list[list[Frame]]:
    """By series, and within one by what a stack must share, which a localiser does not."""
    groups: dict[Any, list[Frame]] = defaultdict(list)
    directions: list[tuple[float, ...]] = []
    for frame in sorted(frames, key=lambda frame: (frame.series_number, frame.number, frame.index)):
        own = frame.orientation or (0,) * 6
        alike = (each for each in reversed(directions) if np.allclose(each, own, atol=1e-3))
        if (direction := next(alike, None)) is None:
            directions.append(direction := own)
        groups[frame.kind, direction].append(frame)
    larger = {
        (kind.series, way): kind for (kind, way), group in groups.items() if len(group) > 1 and any(way)
    }
    for (kind, direction), group in groups.items():
        usual = larger.get((kind.series, direction), kind)
        if len(group) == 1 and usual.shape != kind.shape:
            raise InputError(
                f"{group[0].file.path} is {kind.shape[0]} × {kind.shape[1]}, and the rest of its series "
                f"{usual.shape[0]} × {usual.shape[1]}. Move it out of the folder."
            )
    return list(groups.values())


def _depth(frame: Frame, like: Frame) -> float:
    return float(np.cross(like.orientation[:3], like.orientation[3:]) @ frame.position)


def by_position(frames: list[Frame]) -> list[list[Frame]]:
    """The frames at each position, in the order of time. A film has just one position."""
    first = frames[0]
    if not first.position:
        return [frames] if first.milliseconds else [[frame] for frame in frames]
    places: list[list[Frame]] = []
    for depth, _, frame in sorted((_depth(frame, first), at, frame) for at, frame in enumerate(frames)):
        if not places or depth - _depth(places[-1][0], first) > _SAME_PLACE:
            places.append([])
        places[-1].append(frame)
    usual = Counter(map(len, places)).most_common(1)[0][0]
    if odd := next((place for place in places if len(place) != usual), None):
        raise InputError(
            f"The position of {odd[-1].file.path} has {len(odd)} frames, and most in its series have "
            f"{usual}. Add what is missing, or move out the copies."
        )
    return [sorted(place, key=lambda frame: (frame.time, frame.number, frame.index)) for place in places]


def affine(slices: list[Frame]) -> NDArray[np.float64] | None:
    """From column, row and slice to millimetres, as NIfTI has it. A tilted gantry shears it."""
    first = slices[0]
    if not first.position or len(first.kind.spacing) != 2:
        return None
    along, down = np.reshape(first.orientation, (2, 3))
    across = np.cross(along, down) * (first.thickness or 1)
    if len(slices) > 1:
        moves = np.diff([frame.position for frame in slices], axis=0)
        distances = np.linalg.norm(moves, axis=1)
        # Positions are rounded, so the mean is best, but not across a gap.
        across = moves[distances < 1.5 * distances.min()].mean(axis=0)
    columns = np.array([along * first.kind.spacing[1], down * first.kind.spacing[0], across, first.position])
    # DICOM's axes point to the patient's left and back, and NIfTI's to the right and front.
    return np.vstack([(columns * [-1, -1, 1]).T, [0, 0, 0, 1]])


def gaps(slices: list[Frame]) -> Iterator[str]:
    if slices[0].position:
        steps, unit = np.diff([_depth(frame, slices[0]) for frame in slices]).round(2), " mm"
    else:
        steps, unit = np.diff([frame.number for frame in slices]), " in number"
    usual = Counter(sorted(steps.tolist())).most_common(1)[0][0] if len(steps) else 0
    if usual and len(odd := np.flatnonzero(abs(steps - usual) > 0.1 * usual + 0.01)):
        before, after = (frame.file.path.name for frame in slices[odd[0] : odd[0] + 2])
        yield (
            f"A slice is missing, or the spacing changes: {before} and {after} are {steps[odd[0]]:g}{unit} "
            f"apart, and most {usual:g}. The output takes them as evenly spaced."
        )
