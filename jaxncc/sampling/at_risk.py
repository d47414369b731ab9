"""Counting and picking the rows at risk at any time, without listing them.

Rows stand in a fixed order, at positions 0 to n − 1. Those at risk at t are the ones that entered before t
less the ones that left before t: a prefix of the positions sorted by start, less a prefix of the positions
sorted by stop. A wavelet matrix of each sequence tells how many positions of a prefix begin with given
bits, so one descent through the log₂ n bits counts the rows at risk below a position, or finds the k-th.
Building costs O(n log n) and a query O(log n), however rare it is for a row to be at risk.
"""

from typing import NamedTuple

import numpy as np

from jaxncc.tables.ordering import sort_order

# Work is done in pieces that stay in the processor's cache. A multiple of the 64 bits in a word.
_PIECE = 1 << 15


class _Level(NamedTuple):
    """One bit of every position in a sequence, packed, with running totals."""

    words: np.ndarray
    ones_before_word: np.ndarray

    def ones_before(self, index: np.ndarray) -> np.ndarray:
        word = index >> 6
        below = (np.uint64(1) << (index & 63).view(np.uint64)) - np.uint64(1)
        return self.ones_before_word.take(word) + np.bitwise_count(self.words.take(word) & below)


def _zeros(n: int, bit: int) -> int:
    """How many of 0, ..., n − 1 have this bit clear."""
    periods, rest = divmod(n, 2 << bit)
    return (periods << bit) + min(rest, 1 << bit)


def _wavelet_matrix(permutation: np.ndarray) -> list[_Level]:
    """A level for each bit, the highest first. Between levels, entries with the bit clear move ahead."""
    n = len(permutation)
    current = permutation.astype(np.min_scalar_type(n))
    following = np.empty_like(current)
    levels = []
    for bit in reversed(range(n.bit_length())):
        packed = np.zeros(8 * (n // 64 + 1), np.uint8)
        ends = [0, _zeros(n, bit)]
        for first in range(0, n, _PIECE):
            piece = current[first : first + _PIECE]
            is_one = (piece & (1 << bit)) != 0
            packed[first // 8 : (first + len(piece) + 7) // 8] = np.packbits(is_one, bitorder="little")
            for side, part in enumerate((piece.compress(~is_one), piece.compress(is_one))):
                following[ends[side] : ends[side] + len(part)] = part
                ends[side] += len(part)
        words = packed.view("<u8")
        ones = np.bitwise_count(words).astype(np.int64)
        levels.append(_Level(words, np.cumsum(ones) - ones))
        current, following = following, current
    return levels


class AtRiskIndex:
    """The rows with start < t ≤ stop, for each t of `times`. Queries name a time by its index there."""

    def __init__(self, start: np.ndarray, stop: np.ndarray, times: np.ndarray) -> None:
        self._n = len(stop)
        matrices, passed = [], []
        for boundary in (start, stop):
            order = sort_order(boundary)
            matrices.append(_wavelet_matrix(order))
            passed.append(np.searchsorted(boundary, times, sorter=order))
        self._entries, self._exits = matrices
        self._entered, self._left = passed

    def count_below(self, time: np.ndarray, position: np.ndarray) -> np.ndarray:
        """How many rows at risk stand before `position`, which may be n."""
        return self._descend(time, position, by_position=True)

    def nth(self, time: np.ndarray, rank: np.ndarray) -> np.ndarray:
        """The position of the row at risk that has `rank` others before it."""
        return self._descend(time, rank, by_position=False)

    def _descend(self, time: np.ndarray, target: np.ndarray, *, by_position: bool) -> np.ndarray:
        """Follow the bits of a position to its rank, or a rank to the bits of its position."""
        answer = np.empty(len(time), np.int64)
        for first in range(0, len(time), _PIECE // 4):
            piece = slice(first, first + _PIECE // 4)
            goal = target[piece]
            # Both sequences hold the same positions, so a node begins at the same index in both.
            entered, left = self._entered[time[piece]], self._left[time[piece]]
            begin, rank, position = np.zeros((3, len(goal)), np.int64)
            for depth, (entries, exits) in enumerate(zip(self._entries, self._exits, strict=True)):
                bit = len(self._entries) - 1 - depth
                ones = entries.ones_before(begin), entries.ones_before(entered), exits.ones_before(left)
                in_lower_half = (entered - ones[1]) - (left - ones[2])
                upper = (goal >> bit) & 1 == 1 if by_position else goal >= rank + in_lower_half
                rank += upper * in_lower_half
                position = 2 * position + upper
                begin, entered, left = (
                    np.where(upper, _zeros(self._n, bit) + one, index - one)
                    for index, one in zip((begin, entered, left), ones, strict=True)
                )
            answer[piece] = rank if by_position else position
        return answer
