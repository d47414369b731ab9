"""Sorting the rows of a large table."""

import numpy as np


def sort_order(*keys: np.ndarray) -> np.ndarray:
    """The stable order of rows by the first key, then the second and so on. Keys hold no NaN."""
    order = _argsort(keys[-1])
    for key in reversed(keys[:-1]):
        order = order[_argsort(key[order])]
    return order


def _argsort(values: np.ndarray) -> np.ndarray:
    """`np.argsort(values, kind="stable")`, without its cache miss at every comparison of a large array.

    Each row's position replaces the last bits of its value, and these are sorted as plain integers.
    Only values that differ in the lost bits alone can then be out of order.
    """
    position_bits = (1 << len(values).bit_length()) - 1
    packed = np.add(values, 0.0, dtype=np.float64).view(np.int64)  # adding zero turns −0 into 0
    packed ^= (packed >> 63) & np.iinfo(np.int64).max  # the bits of negative floats run backwards
    packed &= ~position_bits
    packed |= np.arange(len(values))
    packed.sort()
    order = np.bitwise_and(packed, position_bits, out=packed)
    nearly_sorted = values.take(order)
    if (nearly_sorted[1:] < nearly_sorted[:-1]).any():
        return order[np.argsort(nearly_sorted, kind="stable")]
    return order
