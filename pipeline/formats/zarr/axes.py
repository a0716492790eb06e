"""Which axis is which, from the names of an array's dimensions."""

from collections.abc import Sequence

_NAMES = {
    "X": "x lon long longitude easting rlon nlon xc nx col cols column columns width west_east",
    "Y": "y lat latitude northing rlat nlat yc ny row rows height line lines south_north",
    "Z": "z depth level lev altitude slice plane",
    "T": "t time times date frame frames",
    "C": "c channel channels band bands wavelength variable",
    "S": "s rgb rgba color colour",
}
_LETTERS = {name: letter for letter, names in _NAMES.items() for name in names.split()}
_SPARE_LETTERS = "IQPRMAEHLVBDFGJKNOUW"

# Unnamed axes before a plane, by their number. Five axes are in the order that OME-Zarr prescribes.
_LEADING = {1: "I", 2: "IQ", 3: "TCZ"}


def named_letters(names: Sequence[str | None], stated: Sequence[str | None] = ()) -> list[str | None]:
    """The letter of each axis that the store states or its name gives away, and None for the others."""
    letters = list(stated) or [None] * len(names)
    letters = [None if letter in letters[:axis] else letter for axis, letter in enumerate(letters)]
    # From the end, for in (height, y, x) the plane's height is y.
    for axis in reversed(range(len(names))):
        letter = _LETTERS.get((names[axis] or "").lower())
        if letters[axis] is None and letter not in letters:
            letters[axis] = letter
    return letters


def find_axes(shape: Sequence[int], named: Sequence[str | None]) -> str:
    """A letter for every axis. Unless named otherwise, a last axis of 3 or 4 is colour, after Y and X."""
    letters = list(named)
    free = [axis for axis, letter in enumerate(letters) if letter is None]
    wanted = [letter for letter in "YX" if letter not in letters]
    if len(free) > len(wanted) and letters[-1] is None and shape[-1] in (3, 4) and "S" not in letters:
        letters[free.pop()] = "S"
    for letter in reversed(wanted):
        # A section such as (z, x) has no free axis left, and is a plane all the same.
        others = [axis for axis, taken in enumerate(letters) if taken not in ("Y", "X")]
        spatial = [axis for axis in others if letters[axis] not in ("C", "S")]
        letters[free.pop() if free else (spatial or others)[-1]] = letter
    guesses = _LEADING.get(len(free), "") if not any(named) else ""
    spare = (letter for letter in guesses + _SPARE_LETTERS if letter not in letters)
    for axis in free:
        letters[axis] = next(spare)
    return "".join(letter or "" for letter in letters)


def is_rgb(names: Sequence[str | None]) -> bool:
    return [(name or "").lower() for name in names[:3]] in (["r", "g", "b"], ["red", "green", "blue"])
