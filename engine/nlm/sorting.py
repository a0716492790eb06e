"""Sort hundreds of keys in every lane at once: Batcher's merge exchange, on runs that fit in registers.

A network that sorts keys also sorts sorted runs, if each exchange merges two runs and splits them again.
"""

from functools import cache
from typing import Any

import numpy as np

from engine.jit import inlined
from engine.simd import LANES, Array, Buffer, unrolled

RUN = 8


@cache
def sorting_network(count: int) -> Array:
    """Pairs of places to put in order, one after another."""
    passes = [_pass(count, 1 << level) for level in reversed(range((count - 1).bit_length()))]
    return np.array([pair for pairs in passes for pair in pairs], np.int32).reshape(-1, 2)


def _pass(count: int, bit: int) -> list[tuple[int, int]]:
    """Given that the keys 2 · bit apart are in order, puts those that are `bit` apart in order."""
    wider = [(1 << level) - bit for level in reversed(range(bit.bit_length(), (count - 1).bit_length()))]
    rounds = [(bit, 0), *((apart, bit) for apart in wider)]
    return [(i, i + apart) for apart, side in rounds for i in range(count - apart) if i & bit == side]


@inlined
def sort(keys: Array, network: Array) -> None:
    """Sort each column of `keys`, which is (runs · `RUN`, `LANES`), with the network for so many runs."""
    for run in range(len(keys) // RUN):
        _sort_run(keys, run)
    for k in range(len(network)):
        _merge_runs(keys, network[k, 0], network[k, 1])


@unrolled
def _sort_run(keys: Buffer, run: int) -> None:
    places = [(run * RUN + k) * LANES for k in range(RUN)]
    _exchange(keys, places, sorting_network(RUN).tolist(), places)


@unrolled
def _merge_runs(keys: Buffer, low: int, high: int) -> None:
    interleaved = [(run * RUN + k) * LANES for k in range(RUN) for run in (low, high)]
    _exchange(keys, interleaved, _pass(2 * RUN, 1), interleaved[::2] + interleaved[1::2])


def _exchange(keys: Buffer, sources: list[int], pairs: Any, targets: list[int]) -> None:
    held = [keys.load(at) for at in sources]
    for a, b in pairs:
        held[a], held[b] = held[a].minimum(held[b]), held[a].maximum(held[b])
    for at, key in zip(targets, held, strict=True):
        keys.store(at, key)
