"""Works out a slot's derived columns, one instruction after another.

Every value is an interval, so that one routine serves a schedule, whose intervals are points, and
a bound on many schedules. NaN stands for a value outside an atom's domain.
"""

import math
from typing import NamedTuple

from cvxtao.base.arrays import Array, Indices, Mask
from cvxtao.base.jit import called, inlined, kernel

#: The operations. GIVEN leaves its column as it is, and ZERO is a term or rule that is left out.
COPY, RANK, PRODUCT, RECIPROCAL, POWER, EXP, LOG, LOG1P, ENTR, HUBER, LOGISTIC = range(11)
AT_MOST, EQUAL, GIVEN, ZERO = range(11, 15)

#: A sum is 0 if it is within this share of its terms, so that rounding breaks no rule or domain.
CANCELLED = 1e-11


class Tape(NamedTuple):
    """Instruction i sets the column ``targets[i]`` from the outputs ``pieces[i, 0]:pieces[i, 1]``.

    Output k is the sum of the terms ``starts[k]:starts[k + 1]``, which are sorted by column. A term
    is its scale, times its factors among the features, times its column.

    Attributes
    ----------
    is_final : array of bool
        The instructions that count only in the last slot.
    unknown : array of bool
        By early slot and column: what is left out.
    """

    operations: Indices
    parameters: Array
    targets: Indices
    pieces: Indices
    is_final: Mask
    unknown: Mask
    starts: Indices
    columns: Indices
    scales: Array
    factors: Indices


class Registers(NamedTuple):
    """What one slot is worked out in. `ranked` has room for the two ends of any term's pieces."""

    operations: Indices
    coefficients: Array
    lower: Array
    upper: Array
    ranked: Array


@inlined
def load(tape: Tape, order: Indices, features: Array, slot: int, own: Registers) -> None:
    """Make some instructions ready for a slot."""
    for step in order:
        is_out = slot < len(tape.unknown) and tape.unknown[slot, tape.targets[step]]
        is_out = is_out or (tape.is_final[step] and slot < len(features) - 1)
        own.operations[step] = ZERO if is_out else tape.operations[step]
        for output in range(tape.pieces[step, 0], tape.pieces[step, 1]):
            first = tape.starts[output]
            for term in range(tape.starts[output], tape.starts[output + 1]):
                value = tape.scales[term]
                for factor in range(tape.factors.shape[1]):
                    value *= features[slot, tape.factors[term, factor]]
                # One coefficient for each column keeps an interval from counting twice.
                own.coefficients[term] = 0.0
                first = first if tape.columns[first] == tape.columns[term] else term
                total = own.coefficients[first] + value
                own.coefficients[first] = 0.0 if abs(total) < CANCELLED * abs(value) else total


@inlined
def _output(tape: Tape, output: int, own: Registers) -> tuple[float, float]:
    low, high, low_size, high_size = 0.0, 0.0, 0.0, 0.0
    for term in range(tape.starts[output], tape.starts[output + 1]):
        factor, column = own.coefficients[term], tape.columns[term]
        if factor != 0:
            least = factor * (own.lower[column] if factor > 0 else own.upper[column])
            most = factor * (own.upper[column] if factor > 0 else own.lower[column])
            low, high = low + least, high + most
            low_size, high_size = low_size + abs(least), high_size + abs(most)
    return (
        0.0 if abs(low) < CANCELLED * low_size else low,
        0.0 if abs(high) < CANCELLED * high_size else high,
    )


@inlined
def _times(first: float, second: float) -> float:
    return 0.0 if first == 0 or second == 0 else first * second


@called
def _curve(operation: int, parameter: float, value: float) -> float:
    """Return a function of one number, within its domain."""
    if operation == RECIPROCAL or (operation == POWER and parameter < 0):
        if value == 0:
            return math.inf
        return 1 / value if operation == RECIPROCAL else value**parameter
    if operation == POWER:
        return value * value if parameter == 2 else value**parameter
    if operation == EXP:
        return math.exp(value) if value < 709 else math.inf
    if operation == LOG:
        return math.log(value) if value > 0 else -math.inf
    if operation == LOG1P:
        return math.log1p(value) if value > -1 else -math.inf
    if operation == ENTR:
        return -value * math.log(value) if value > 0 else 0.0
    if operation == HUBER:
        return (
            value * value if abs(value) <= parameter else parameter * (2 * abs(value) - parameter)
        )
    return max(value, 0.0) + math.log1p(math.exp(-abs(value)))


@called
def _image(operation: int, parameter: float, low: float, high: float) -> tuple[float, float]:
    """Return the least and the greatest value of a function of one number."""
    is_whole_power = operation == POWER and parameter > 0 and parameter == math.floor(parameter)
    if operation in (LOG, LOG1P, ENTR) or (operation == POWER and not is_whole_power):
        edge = -1.0 if operation == LOG1P else 0.0
        if high < edge:
            return math.nan, math.nan
        low = max(low, edge)
    first = _curve(operation, parameter, low)
    if low == high:
        return first, first
    if operation == RECIPROCAL and low < 0 <= high:
        return -math.inf, math.inf
    turn = math.exp(-1.0) if operation == ENTR else 0.0
    second = _curve(operation, parameter, high)
    third = _curve(operation, parameter, turn) if low < turn < high else first
    return min(first, second, third), max(first, second, third)


@called
def _of_rank(values: Array, count: int, rank: int) -> float:
    """Sort just far enough, from the nearer end."""
    sign, depth = (-1.0, -rank) if rank < 0 else (1.0, rank + 1)
    for place in range(depth):
        for other in range(place + 1, count):
            if sign * values[other] < sign * values[place]:
                values[place], values[other] = values[other], values[place]
    return float(values[depth - 1])


@inlined
def execute(tape: Tape, order: Indices, own: Registers) -> bool:
    """Carry out some instructions. Say whether all rules and domains may be kept."""
    is_kept = True
    for step in order:
        operation, first, target = own.operations[step], tape.pieces[step, 0], tape.targets[step]
        if operation == GIVEN:
            low, high = own.lower[target], own.upper[target]
        elif operation == ZERO:
            low, high = 0.0, 0.0
        else:
            low, high = _output(tape, first, own)
        if operation in (AT_MOST, EQUAL):
            is_kept = is_kept and low <= 0 and (operation == AT_MOST or high >= 0)
        elif operation == RANK:
            count, rank = tape.pieces[step, 1] - first, int(tape.parameters[step])
            own.ranked[0, 0], own.ranked[1, 0], is_real = low, high, low == low
            for piece in range(1, count):
                least, most = _output(tape, first + piece, own)
                own.ranked[0, piece], own.ranked[1, piece] = least, most
                low = max(low, least) if rank < 0 else min(low, least)
                high = max(high, most) if rank < 0 else min(high, most)
                is_real = is_real and least == least
            if not is_real:
                low, high = math.nan, math.nan
            elif rank < -1 or rank > 0:
                low, high = (
                    _of_rank(own.ranked[0], count, rank),
                    _of_rank(own.ranked[1], count, rank),
                )
        elif operation == PRODUCT:
            least, most = _output(tape, first + 1, own)
            a, b, c, d = (
                _times(low, least),
                _times(low, most),
                _times(high, least),
                _times(high, most),
            )
            low, high = min(a, b, c, d), max(a, b, c, d)
        elif COPY < operation < AT_MOST and low == low:
            low, high = _image(operation, tape.parameters[step], low, high)
        own.lower[target], own.upper[target] = low, high
        is_kept = is_kept and low < math.inf and high > -math.inf
    return is_kept


@kernel
def simulate(
    tape: Tape, order: Indices, features: Array, carried: Indices, own: Registers, table: Array
) -> None:
    """Fill in a table whose rows are the slots of one schedule after another.

    ``carried`` has a row for each state that follows from the slot before: its column, and that of
    its next value. Any other state is taken from the table, as are all in a schedule's first slot.
    """
    for slot in range(len(features)):
        load(tape, order, features, slot, own)
        for row in range(slot, len(table), len(features)):
            for state in range(len(carried) if slot else 0):
                table[row, carried[state, 0]] = table[row - 1, carried[state, 1]]
            for column in range(table.shape[1]):
                own.lower[column] = own.upper[column] = table[row, column]
            execute(tape, order, own)
            for step in order:
                table[row, tape.targets[step]] = own.lower[tape.targets[step]]


@inlined
def _tighten(tape: Tape, limits: Indices, own: Registers) -> None:
    """Narrow the columns that some rules bound. ``limits`` pairs instructions with columns."""
    for limit in range(len(limits)):
        step, column, factor, constant = limits[limit, 0], limits[limit, 1], 0.0, 0.0
        output = tape.pieces[step, 0]
        for term in range(tape.starts[output], tape.starts[output + 1]):
            factor += own.coefficients[term] if tape.columns[term] == column else 0.0
            constant += 0.0 if tape.columns[term] == column else own.coefficients[term]
        if factor != 0 and own.operations[step] != ZERO:
            edge = min(max(-constant / factor, own.lower[column]), own.upper[column])
            if factor > 0 or own.operations[step] == EQUAL:
                own.upper[column] = edge
            if factor < 0 or own.operations[step] == EQUAL:
                own.lower[column] = edge


@kernel
def enclose(
    tape: Tape,
    order: Indices,
    features: Array,
    carried: Indices,
    limits: Indices,
    own: Registers,
    lower: Array,
    upper: Array,
) -> None:
    """Do the same for bounds on all schedules that keep the ``limits``."""
    for slot in range(len(features)):
        load(tape, order, features, slot, own)
        for state in range(len(carried) if slot else 0):
            lower[slot, carried[state, 0]] = lower[slot - 1, carried[state, 1]]
            upper[slot, carried[state, 0]] = upper[slot - 1, carried[state, 1]]
        for column in range(lower.shape[1]):
            own.lower[column], own.upper[column] = lower[slot, column], upper[slot, column]
        _tighten(tape, limits, own)
        execute(tape, order, own)
        _tighten(tape, limits, own)
        for column in range(lower.shape[1]):
            low, high = own.lower[column], own.upper[column]
            lower[slot, column] = low if low < math.inf else -math.inf
            upper[slot, column] = high if high > -math.inf else math.inf
