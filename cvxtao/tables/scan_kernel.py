"""Splits clean CSV text into numbers and text, and gives up at anything else."""

import math
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from cvxtao.base.arrays import Array, Indices
from cvxtao.base.jit import inlined, kernel

Bytes: TypeAlias = NDArray[np.uint8]

_LF, _CR, _SPACE, _QUOTE, _PLUS, _MINUS, _ZERO, _NINE, _SMALL_E, _BIG_E = b'\n\r "+-09eE'
# These are all the powers of ten that a float holds exactly.
_POWERS = np.array([float(10**power) for power in range(23)])


@inlined
def _halves(value: float) -> tuple[float, float]:
    """Split a float into two whose products are exact (Dekker)."""
    scaled = 134217729.0 * value
    high = scaled - (scaled - value)
    return high, value - high


@inlined
def _scaled(digits: int, power: int, is_cut: bool) -> float:
    """Return ``digits * 10**power`` rounded as `float` would, or NaN if that is in doubt."""
    if abs(power) > 22:
        return math.nan
    scale, high = _POWERS[abs(power)], float(digits)
    if digits <= 2**53:
        return float(high * scale if power > 0 else high / scale)
    if power > 0:
        return math.nan
    quotient = high / scale
    (a, b), (c, d), product = _halves(quotient), _halves(scale), quotient * scale
    error = ((a * c - product) + a * d + b * c) + b * d
    rest = (high - product) - error + (digits - int(high))
    below, above = quotient + (rest - 1e-9) / scale, quotient + (rest + is_cut + 1e-9) / scale
    return float(below) if below == above else math.nan


@inlined
def _number(data: Bytes, at: int, mark: int) -> tuple[float, int, bool]:
    """Return a number, where it ends or else -1, and whether it has a decimal mark."""
    sign, digits, power, count, has_mark, is_cut = 1.0, 0, 0, 0, False, False
    if data[at] == _MINUS or data[at] == _PLUS:
        sign, at = -1.0 if data[at] == _MINUS else 1.0, at + 1
    while True:
        letter = int(data[at])  # Without Numba, arithmetic on a byte would wrap round.
        if _ZERO <= letter <= _NINE:
            if digits < 9 * 10**17:
                digits, power = 10 * digits + (letter - _ZERO), power - has_mark
            else:
                power, is_cut = power + (not has_mark), is_cut or letter != _ZERO
            count += 1
        elif letter == mark and not has_mark:
            has_mark = True
        else:
            break
        at += 1
    if count and (data[at] == _SMALL_E or data[at] == _BIG_E):
        at, exponent, way = at + 1, 0, 1
        if data[at] == _MINUS or data[at] == _PLUS:
            at, way = at + 1, -1 if data[at] == _MINUS else 1
        count = 0
        while _ZERO <= data[at] <= _NINE and count < 6:
            exponent, at, count = 10 * exponent + (int(data[at]) - _ZERO), at + 1, count + 1
        power += way * exponent
    if not count:
        return 0.0, -1, False
    if not power and digits <= 2**53:
        return sign * digits, at, has_mark
    return sign * _scaled(digits, power, is_cut), at, has_mark


@kernel
def scan(
    data: Bytes,
    delimiter: int,
    mark: int,
    places: Indices,
    numbers: Array,
    texts: Bytes,
    hard: Indices,
) -> tuple[int, int, int, bool]:
    """Read full rows from text that ends with a line feed, one for each row of ``numbers``.

    ``places`` has each column's place in ``numbers``, -1 for text, or -2 to skip it. Text goes to
    ``texts``, with a line feed after each cell. A number that is left to Python gets a row of
    ``hard``: its row, its place, its start and its end.

    Returns the rows read or else -1, the bytes of text, the hard numbers, and if a mark was seen.
    """
    at, written, left, is_marked = 0, 0, 0, False
    for row in range(len(numbers)):
        for column in range(places.size):
            place, is_quoted = places[column], data[at] == _QUOTE
            at += is_quoted
            if place >= 0:
                while data[at] == _SPACE:
                    at += 1
                value, end, has_mark = _number(data, at, mark)
                if end < 0:
                    return -1, 0, 0, False
                if value != value:
                    hard[left, 0], hard[left, 1], hard[left, 2], hard[left, 3] = row, place, at, end
                    left += 1
                numbers[row, place], at, is_marked = value, end, is_marked or has_mark
                while data[at] == _SPACE:
                    at += 1
            else:
                closing = _QUOTE if is_quoted else delimiter
                while data[at] != closing and data[at] != _LF and data[at] != _CR:
                    texts[written] = data[at]
                    at, written = at + 1, written + (place == -1)
                texts[written] = _LF
                written += place == -1
            if is_quoted and data[at] != _QUOTE:
                return -1, 0, 0, False
            at += is_quoted
            if column < places.size - 1:
                if data[at] != delimiter:
                    return -1, 0, 0, False
                at += 1
        while data[at] == delimiter or data[at] == _SPACE:
            at += 1
        at += data[at] == _CR
        if data[at] != _LF:
            return -1, 0, 0, False
        at += 1
    return len(numbers), written, left, is_marked
