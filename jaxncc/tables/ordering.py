"""Sorting the rows of a large table.

`np.argsort` misses the cache at every comparison of a large array. Here each row's key and position are
packed into one integer, and those are sorted in place.
"""

from collections.abc import Callable

import numpy as np

_PIECE = 1 << 15  # rows packed at a time, so that temporary arrays stay in the cache


def sort_order(*keys: np.ndarray) -> np.ndarray:
    """The stable order of rows by the first key, then the second and so on. Keys hold no NaN."""
    n = len(keys[0])
    if n and all(key.dtype.kind == "i" and key.min() >= 0 for key in keys):
        widths = [int(key.max()).bit_length() for key in keys]
        if sum(widths) + n.bit_length() < 64:

            def joined(piece: slice) -> np.ndarray:
                bits = np.zeros(1, np.int64)
                for key, width in zip(keys, widths, strict=True):
                    bits = bits << width | key[piece]
                return bits << n.bit_length()

            packed = _sorted_with_positions(joined, n)
            return np.bitwise_and(packed, _position_bits(n), out=packed)
    if len(keys) == 1:
        return _order_of_numbers(keys[0])
    order = sort_order(keys[-1])
    return order[sort_order(*(key[order] for key in keys[:-1]))]


def _order_of_numbers(values: np.ndarray) -> np.ndarray:
    n = len(values)

    def leading_bits(piece: slice) -> np.ndarray:
        bits = np.add(values[piece], 0.0, dtype=np.float64).view(np.int64)  # adding zero turns −0 into 0
        bits ^= (bits >> 63) & np.iinfo(np.int64).max  # the bits of negative floats run backwards
        return bits & ~_position_bits(n)

    packed = _sorted_with_positions(leading_bits, n)
    # Neighbours with the same leading bits may differ in those that made room for the position.
    like_previous = np.zeros(n + 1, bool)
    for first in range(1, n, _PIECE):
        piece = packed[first - 1 : first + _PIECE] >> n.bit_length()
        like_previous[first : first + len(piece) - 1] = piece[1:] == piece[:-1]
    order = np.bitwise_and(packed, _position_bits(n), out=packed)
    unsure = like_previous[:-1] | like_previous[1:]
    rows = order[unsure]
    order[unsure] = rows[np.argsort(values[rows], kind="stable")]
    return order


def _position_bits(n: int) -> int:
    return (1 << n.bit_length()) - 1


def _sorted_with_positions(key_bits: Callable[[slice], np.ndarray], n: int) -> np.ndarray:
    packed = np.arange(n)
    for first in range(0, n, _PIECE):
        piece = slice(first, first + _PIECE)
        packed[piece] |= key_bits(piece)
    packed.sort()
    return packed
