"""JSON values that a person may have written, checked. Each function raises ValueError, naming the key."""

import sys
from collections.abc import Mapping, Sequence
from typing import Any

Table = tuple[tuple[float, ...], ...]


def check_keys(values: Any, name: str, known: Sequence[str]) -> None:
    if not isinstance(values, Mapping):
        raise ValueError(f"{name} must be an object, not {values!r}")
    for key in values:
        if key not in known:
            raise ValueError(f"{name} has the unknown key {key!r}; the keys are {', '.join(known)}")


def as_list(values: Any, name: str) -> Sequence[Any]:
    if not isinstance(values, list | tuple):
        raise ValueError(f"{name} must be a list, not {values!r}")
    return values


def as_number(value: Any, name: str) -> float:
    if isinstance(value, bool) or not isinstance(value, int | float) or not abs(value) <= sys.float_info.max:
        raise ValueError(f"{name} must be a finite number, not {value!r}")
    return float(value)


def as_table(values: Any, name: str) -> Table:
    rows = tuple(as_numbers(row, name) for row in as_list(values, name))
    if len({len(row) for row in rows}) > 1:
        raise ValueError(f"the rows of {name} must be equally long")
    return rows


def to_lists(table: Sequence[Sequence[float]]) -> list[list[float]]:
    return [list(row) for row in table]


def as_numbers(values: Any, name: str) -> tuple[float, ...]:
    return tuple(as_number(value, name) for value in as_list(values, name))


def as_flag(value: Any, name: str) -> bool:
    if not isinstance(value, bool):
        raise ValueError(f"{name} must be true or false, not {value!r}")
    return value
