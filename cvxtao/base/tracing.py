"""Follows labels through CVXPY expressions, to find the entries that each signal's data meets."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.constraints import Equality, Inequality

from cvxtao.base import internals, matching
from cvxtao.base.arrays import Indices, Shape
from cvxtao.base.kinds import kind_of
from cvxtao.base.labels import Axes, Axis, Keys, unlabelled
from cvxtao.base.printing import quoted
from cvxtao.base.signal import Average, Quantity, Signal, axes_of_signal
from cvxtao.errors import ModelError

_ENTRYWISE = ("add", "divide", "multiply", "negative")
_REARRANGING = ("PlainAverage", "broadcast_to", "index", "promote", "reshape", "transpose")
_SYMMETRIC = ("log_sum_exp", "max", "min", "norm1", "norm_inf", "pnorm", "sum")


@dataclass(frozen=True)
class _Strand:
    """An axis of an expression, and the signals' axes that run along it, by id and number.

    An axis along which the values are only repeated has length 1.
    """

    axis: Axis
    sources: frozenset[tuple[int, int]] = frozenset()


@dataclass(frozen=True)
class _Traced:
    expression: Any
    strands: tuple[_Strand, ...]
    is_data: bool


def _bare(axes: Iterable[Axis]) -> tuple[_Strand, ...]:
    return tuple(map(_Strand, axes))


class Tracer:
    """Matches signals by label wherever they meet, given the axes of the decisions by their ids."""

    def __init__(self, decisions: Mapping[int, Axes]) -> None:
        self._decisions, self._done = decisions, dict[int, tuple[Any, _Traced]]()
        self._signals: dict[int, Signal] = {}
        #: The signals' axes whose order matters, as something takes their entries by position.
        self._positional: set[tuple[int, int]] = set()
        #: For each axis of a signal, the axes that it meets, and those that lie across them.
        self._met: dict[tuple[int, int], list[tuple[Axis, Axes]]] = {}

    def matched(self, expression: Any) -> tuple[Any, Axes]:
        """Return an expression in which the signals are reordered where need be, and its axes."""
        traced = self._trace(expression)
        return traced.expression, tuple(strand.axis for strand in traced.strands)

    def place(self, expression: cp.Expression, entries: Axes | None) -> None:
        """Note that an expression is spread over these entries, or else is used by position."""
        traced = self._trace(expression)
        if entries is None or len(traced.strands) > len(entries):
            self._by_position(traced.strands)
        else:
            self._entrywise([_Traced(None, _bare(entries), False), traced], len(entries))

    def require_one_order(self) -> None:
        """Refuse a signal that is used by position, if its labels also stand in another order."""
        own = [axis for signal in self._signals.values() for axis in axes_of_signal(signal)]
        known = list({axis.labellings: axis for axis in (*self._known, *own)}.values())
        for source in sorted(self._positional):
            axis, what = axes_of_signal(self._signals[source[0]])[source[1]], self._name([source])
            met = [other for other, _ in self._met.get(source, ())]
            if not all(keys.is_default for keys in axis.labellings):
                _require_same_order(axis, [*known, *met], what)

    def slot_values(self, signal: Signal, given: Any, what: str) -> Any:
        """Match one slot's pandas data to a signal's labels, or to those of what it meets."""
        values, own = matching.read_labelled(given, signal.shape, what)
        recorded = axes_of_signal(signal)
        # The slot comes from where the recording came from, so the same numbers are labels.
        own = tuple(
            Axis(a.length, aliases=tuple(map(Keys, a.labellings)))
            if any(matching.overlap(a, other) == 2 for other in recorded)
            else a
            for a in own
        )
        met = [self._met.get((signal.id, number), []) for number in range(signal.ndim)]
        entries = tuple(
            matching.merged(
                axis, *(other for other, _ in each if not matching.overlap(axis, other))
            )
            for axis, each in zip(recorded, met, strict=True)
        )
        values, own = matching.placed(values, own, entries, what)
        for axis, wanted, each in zip(own[::-1], entries[::-1], met[::-1], strict=False):
            if not matching.overlap(axis, wanted):
                for other, across in each:
                    matching.require_right_axis(axis, other, across, what)
                _require_same_order(axis, self._known, what)
        return values

    def entry_values(self, expression: cp.Expression, given: Any, what: str) -> Any:
        """Match pandas data to the entries of an expression of decisions."""
        pairs = zip(self.matched(expression)[1], expression.shape, strict=True)
        entries = tuple(axis if axis.length == length else Axis(length) for axis, length in pairs)
        values, own = matching.read_labelled(given, expression.shape, what)
        values, own = matching.placed(values, own, entries, what)
        for axis, wanted in zip(own[::-1], entries[::-1], strict=False):
            if not matching.overlap(axis, wanted) and axis.labellings != wanted.labellings:
                for other in (other for other in self._known if _share_names(axis, other)):
                    raise ModelError(
                        f"{what} has the labels {matching.listed(other.labellings[0])} of a "
                        f"decision, but the entries of `{quoted(expression, 60)}` do not. Give it "
                        f"a value for each of those. {matching.BY_POSITION}"
                    )
        return values

    @cached_property
    def _known(self) -> list[Axis]:
        every = self._decisions.values()
        return [axis for axes in every for axis in (*axes, matching.flattened(axes))]

    def _name(self, sources: Iterable[tuple[int, int]]) -> str:
        return f"The signal `{self._signals[min(sources)[0]].name()}`"

    def _by_position(self, strands: Iterable[_Strand]) -> None:
        self._positional.update(source for strand in strands for source in strand.sources)

    def _trace(self, item: Any) -> _Traced:
        if id(item) not in self._done:
            self._done[id(item)] = item, self._traced(item)  # Holding it keeps its id its own.
        return self._done[id(item)][1]

    def _traced(self, item: Any) -> _Traced:
        if isinstance(item, Signal):
            self._signals[item.id], axes = item, enumerate(axes_of_signal(item))
            return _Traced(
                item, tuple(_Strand(a, frozenset([(item.id, n)])) for n, a in axes), True
            )
        if isinstance(item, Average):
            return _Traced(item, self._trace(item.expression).strands, False)
        if isinstance(item, Quantity):
            return _Traced(item, _bare(item._axes), False)  # noqa: SLF001
        if isinstance(item, cp.Variable):
            return _Traced(item, _bare(self._decisions.get(item.id, unlabelled(item.shape))), False)
        if not isinstance(item, cp.Expression | Equality | Inequality):
            for argument in item.args:
                self._by_position(self._trace(argument).strands)
            return _Traced(item, (), False)
        if matching.is_matched(item):  # A set has matched it, so it need meet nothing more.
            self._trace(item.args[0].args[0])
            return _Traced(item, _bare([Axis(1)]), True)
        operands = list(map(self._trace, item.args))
        strands = self._through(item, operands)
        arguments = [operand.expression for operand in operands]
        if any(new is not old for new, old in zip(arguments, item.args, strict=True)):
            item = item.copy(arguments)
        return _Traced(item, strands, all(operand.is_data for operand in operands))

    def _through(self, atom: Any, operands: list[_Traced]) -> tuple[_Strand, ...]:
        """Return the axes of an atom, and reorder its operands in their list."""
        kind, every = kind_of(atom), [strand for own in operands for strand in own.strands]
        is_entrywise = kind in _ENTRYWISE or internals.is_elementwise(atom)
        if not any(strand.sources or strand.axis.labellings for strand in every):
            is_even = all(strand.axis.length == 1 for strand in every)
            is_spread = is_even and (kind in _REARRANGING or is_entrywise)
            return _bare(unlabelled((1,) * atom.ndim if is_spread else atom.shape))
        if is_entrywise or isinstance(atom, cp.Constraint):
            return self._entrywise(operands, len(atom.shape))
        if kind == "matmul" and all(1 <= len(own.strands) <= 2 for own in operands):
            return self._product(atom, operands)
        if kind in _REARRANGING:
            return self._rearranged(atom, every)
        if kind in _SYMMETRIC:
            axis = internals.reduced_axis(atom)
            gone = np.arange(len(every)) if axis is None else np.atleast_1d(axis) % len(every)
            if atom.ndim == len(every):
                return tuple(_Strand(Axis(1)) if n in gone else s for n, s in enumerate(every))
            return tuple(strand for number, strand in enumerate(every) if number not in gone)
        self._by_position(every)
        if (
            kind in ("concatenate", "hstack")
            and atom.ndim == 1
            and not any(s.sources for s in every)
        ):
            axis = matching.joined([strand.axis for strand in every])
            return _bare([axis if axis.length == atom.size else Axis(atom.size)])
        return _bare(unlabelled(atom.shape))

    def _entrywise(self, operands: list[_Traced], ndim: int) -> tuple[_Strand, ...]:
        strands = list(_bare([Axis(1)] * ndim))
        for index in sorted(range(len(operands)), key=lambda index: operands[index].is_data):
            before, count = tuple(strands), len(operands[index].strands)
            for number, place in enumerate(range(ndim - count, ndim)):
                operands[index], strands[place] = self._meet(operands[index], number, before, place)
        return tuple(strands)

    def _product(self, atom: Any, operands: list[_Traced]) -> tuple[_Strand, ...]:
        inner = len(operands[0].strands) - 1, 0
        outer = [operands[0].strands[:-1], operands[1].strands[1:]]
        if atom.args[1].shape[0] == 1:  # CVXPY broadcasts by a product with ones.
            for side, factor in enumerate(atom.args):
                if isinstance(factor, cp.Constant) and np.size(factor.value) == factor.size:
                    is_even = isinstance(factor.value, np.ndarray) and np.ptp(factor.value) == 0
                    outer[side] = _bare([Axis(1)] * len(outer[side])) if is_even else outer[side]
        side = int(operands[1].is_data)
        operands[side], _ = self._meet(
            operands[side], inner[side], operands[1 - side].strands, inner[1 - side]
        )
        return outer[0] + outer[1]

    def _meet(
        self, operand: _Traced, number: int, others: tuple[_Strand, ...], place: int
    ) -> tuple[_Traced, _Strand]:
        """Match one axis of an operand to one of some others. Return it, and their common axis."""
        own, other = operand.strands[number], others[place]
        if 1 in (own.axis.length, other.axis.length):
            return operand, other if own.axis.length == 1 else own
        sources = own.sources | other.sources
        if not sources:  # Decisions meet each other by position, as in x[1:] - x[:-1].
            is_mixed = own.axis.labellings and other.axis.labellings
            if is_mixed and set(own.axis.labellings).isdisjoint(other.axis.labellings):
                return operand, _Strand(Axis(own.axis.length))
            return operand, _Strand(matching.merged(other.axis, own.axis))
        data, entries = (own, other) if own.sources else (other, own)
        what = self._name(data.sources)
        for mine, theirs, across in ((own, other, others), (other, own, operand.strands)):
            axes = tuple(strand.axis for strand in across)
            matching.require_right_axis(mine.axis, theirs.axis, axes, what)
            for source in mine.sources:
                self._met.setdefault(source, []).append((theirs.axis, axes))
        if not matching.overlap(data.axis, entries.axis):
            self._by_position([own, other])
        order = matching.order_of(data.axis, entries.axis, what)
        if order is not None:
            if not operand.is_data or data is not own:
                raise matching.unordered(what, data.axis, entries.axis)
            orders: list[Indices | None] = [order, *[None] * (len(operand.strands) - number - 1)]
            operand = replace(operand, expression=matching.reordered(operand.expression, orders))
        return operand, _Strand(
            matching.merged(other.axis, matching.picked(own.axis, order)), sources
        )

    def _rearranged(self, atom: Any, inner: list[_Strand]) -> tuple[_Strand, ...]:
        """Follow each axis through an atom that only picks entries of its argument."""
        shape: Shape = atom.args[0].shape
        numbers = np.arange(atom.args[0].size).reshape(shape)
        picks = np.reshape(internals.numeric(atom, [numbers]), atom.shape).astype(np.int64)
        indices, strands = np.unravel_index(picks, shape), []
        for number, length in enumerate(atom.shape):
            along = [n for n, at in enumerate(indices) if np.ptp(at, axis=number).any()]
            strand = _Strand(Axis(length if along else 1))
            if (
                along
                and len(inner) == 1
                and sum(n > 1 for n in atom.shape) > 1
                and kind_of(atom) == "reshape"
            ):
                strand = replace(inner[0], axis=matching.unflattened(inner[0].axis, picks, number))
            elif len(along) == 1 and inner[along[0]].axis.length > 1:
                lines = np.moveaxis(indices[along[0]], number, -1).reshape(-1, length)
                whole = inner[along[0]]
                if length == whole.axis.length and (lines == np.arange(length)).all():
                    strand = whole
                elif not whole.sources and (lines == lines[0]).all():
                    strand = _Strand(matching.picked(whole.axis, lines[0]))
            elif along and atom.ndim == 1 and all(s.axis.length > 1 for s in inner):
                flat = matching.flattened(tuple(s.axis for s in inner))
                strand = (
                    strand
                    if any(s.sources for s in inner)
                    else _Strand(matching.picked(flat, picks))
                )
            strands.append(strand)
        self._by_position(strand for strand in inner if strand not in strands)
        return tuple(strands)


def _share_names(first: Axis, second: Axis) -> bool:
    is_named = all(not keys.is_default for keys in (*first.labellings, *second.labellings))
    return is_named and bool(matching.overlap(first, second))


def _require_same_order(axis: Axis, others: Iterable[Axis], what: str) -> None:
    for other in others:
        for keys in other.labellings:
            alone = Axis(other.length, aliases=(keys,))
            is_alike = not keys.is_default and matching.overlap(axis, alone) == 2
            if is_alike and matching.order_of(axis, alone, what) is not None:
                raise matching.unordered(what, axis, alone)
