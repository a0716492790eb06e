"""Keep the smallest keys in every lane at once, without a branch: Batcher's sorting networks."""

from engine.simd import LANES, Buffer, Value, unrolled


@unrolled
def keep_smallest(best: Buffer, keys: Buffer, count: int) -> None:
    """Fold `count` vectors of keys into the `count` best so far, which stay in rising order."""
    fresh = _sort([keys.load(k * LANES) for k in range(count)])
    # A rising run against a falling one: the smaller of each pair are the best of both, and bitonic.
    winners = [best.load(k * LANES).minimum(fresh[-1 - k]) for k in range(count)]
    for k, key in enumerate(_sort_bitonic(winners)):
        best.store(k * LANES, key)


def _sort(keys: list[Value]) -> list[Value]:
    half = len(keys) // 2
    return _merge(_sort(keys[:half]), _sort(keys[half:])) if half else keys


def _merge(a: list[Value], b: list[Value]) -> list[Value]:
    """The odd-even merge of two sorted runs of one length."""
    if len(a) == 1:
        return _in_order(a[0], b[0])
    even, odd = _merge(a[::2], b[::2]), _merge(a[1::2], b[1::2])
    middle = [key for pair in zip(odd[:-1], even[1:], strict=True) for key in _in_order(*pair)]
    return [even[0], *middle, odd[-1]]


def _sort_bitonic(keys: list[Value]) -> list[Value]:
    half = len(keys) // 2
    if not half:
        return keys
    pairs = [_in_order(a, b) for a, b in zip(keys[:half], keys[half:], strict=True)]
    return _sort_bitonic([low for low, _ in pairs]) + _sort_bitonic([high for _, high in pairs])


def _in_order(a: Value, b: Value) -> list[Value]:
    return [a.minimum(b), a.maximum(b)]
