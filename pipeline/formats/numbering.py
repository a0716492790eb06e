"""What the names of a folder's files say: along which axes they count, and which are missing."""

import itertools
import math
import re
from collections import Counter
from collections.abc import Iterator, Sequence

_LABELS = {
    "T": "t tp time timepoint frame",
    "Z": "z slice plane section",
    "C": "c ch channel w",
}
_LETTERS = {word: letter for letter, words in _LABELS.items() for word in words.split()}
_NAMED = 3


def _parts(name: str) -> list[str]:
    """Words at the even places, and numbers at the odd ones."""
    return re.split(r"(\d+)", name)


def _counters(names: Sequence[str]) -> dict[int, list[int]]:
    """The values of each number that varies, by its place. Empty if the words vary too."""
    parts = list(map(_parts, names))
    if len({tuple(each[::2]) for each in parts}) > 1:
        return {}
    values = {at: sorted({int(each[at]) for each in parts}) for at in range(1, len(parts[0]), 2)}
    return {at: numbers for at, numbers in values.items() if len(numbers) > 1}


def _letter(name: str, at: int) -> str | None:
    words = re.findall("[A-Z]?[a-z]+|[A-Z]+", _parts(name)[at - 1])
    return _LETTERS.get(words[-1].lower()) if words else None


def counted_axes(names: Sequence[str]) -> list[tuple[str | None, int]]:
    """The letter and length of each axis of names in natural order. "t1_z1" has two, if all are there."""
    counters = _counters(names)
    axes = [(_letter(names[0], at), len(values)) for at, values in counters.items()]
    is_whole = math.prod(length for _, length in axes) == len(names)
    is_named = len({letter for letter, _ in axes} - {None}) == len(axes)
    return axes if is_whole and is_named else [(None, len(names))]


def doubts(names: Sequence[str]) -> Iterator[str]:
    patterns = Counter("#".join(_parts(name)[::2]) for name in names)
    if len(patterns) > 1:
        common = [pattern for pattern, _ in patterns.most_common(_NAMED)]
        yield (
            f"The files are named in several ways ({', '.join(common)}), and all are taken as one stack. "
            f'To take only some, give a pattern, such as "FOLDER/{common[0].replace("#", "*")}".'
        )
    elif missing := list(itertools.islice(_missing(names), _NAMED + 1)):
        listed = ", ".join(missing[:_NAMED]) + " and more" * (len(missing) > _NAMED)
        yield f"Missing from the numbering: {listed}. The stack has only the {len(names)} files that exist."


def _missing(names: Sequence[str]) -> Iterator[str]:
    counters = _counters(names)
    # Several numbers that are not axes may be a date, or a count and its time.
    if len(counters) > 1 and not all(_letter(names[0], at) for at in counters):
        return
    there = {tuple(int(parts[at]) for at in counters) for parts in map(_parts, names)}
    template = _parts(names[0])
    for numbers in itertools.product(*map(_run, counters.values())):
        if numbers not in there:
            filled = {at: str(n).zfill(len(template[at])) for at, n in zip(counters, numbers, strict=True)}
            yield "".join(filled.get(at, part) for at, part in enumerate(template))


def _run(values: list[int]) -> Sequence[int]:
    """What they would be without gaps. Numbers with no steady step, such as times, have none."""
    steps = [high - low for low, high in itertools.pairwise(values)]
    is_steady = math.gcd(*steps) == min(steps) and values[-1] - values[0] < 1000 * min(steps) * len(values)
    return range(values[0], values[-1] + 1, min(steps)) if is_steady else values
