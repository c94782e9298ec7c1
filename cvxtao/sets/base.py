"""What every decision set offers, and how to ask it of a built-in set and a user's alike."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any
from weakref import WeakKeyDictionary

import cvxpy as cp
import numpy as np
from numpy.typing import ArrayLike

from cvxtao.base.arrays import (
    Array,
    Indices,
    Mask,
    Shape,
    Sparse,
    as_array,
    as_shape,
    broadcast,
    filled,
    has_shape,
    interval_product,
    is_filled,
    units_of,
)
from cvxtao.base.checks import as_constraints
from cvxtao.base.labels import Axes, Axis, axes_of_data, entry_name, hidden, shape_of, unlabelled
from cvxtao.base.matching import (
    matched,
    merged,
    orders_of,
    overlap,
    picked,
    placed,
    read_labelled,
    unordered,
)
from cvxtao.base.parameters import Freezer, signals_in
from cvxtao.base.signal import Signal
from cvxtao.base.tracing import Tracer
from cvxtao.errors import ModelError
from cvxtao.oracles.answers import RememberingOracle
from cvxtao.oracles.guard import GuardedOracle
from cvxtao.oracles.linear import Polyhedron
from cvxtao.oracles.mixtures import Mixed
from cvxtao.oracles.nearest import nearest_mixture
from cvxtao.oracles.recipe import RecipeWriter
from cvxtao.sets.choices import Choices
from cvxtao.sets.formulation import Formulation, Request, Use
from cvxtao.sets.listing import Listing
from cvxtao.sets.membership import (
    SAME,
    Membership,
    are_near,
    are_within,
    as_answer,
    each_distinct,
    float32_error,
    level_tolerances,
)
from cvxtao.sets.projection import Projection

FlatOracle = Callable[[Array], Array]
#: For each axis, the old place of each entry, or None if all stay.
Orders = Sequence[Indices | None]


class DecisionSet(ABC):
    """The actions that may be taken in one slot: the paper's X, closed and bounded.

    A subclass gives ``shape`` and `argmin`. The other methods have defaults that call `argmin`.

    Examples
    --------
    >>> import numpy as np
    >>> class Signs(DecisionSet):
    ...     shape = (3,)
    ...     def argmin(self, cost):
    ...         return np.where(cost < 0, 1.0, -1.0)
    >>> Signs().bounds()
    (array([-1., -1., -1.]), array([1., 1., 1.]))
    """

    shape: Shape

    @abstractmethod
    def argmin(self, cost: Array) -> Array:
        """Return a member x that minimises ``sum(cost * x)``, breaking ties the same way."""

    def bounds(self) -> tuple[Array, Array]:
        """Return each entry's least and greatest value. The default calls `argmin` twice each."""
        shape, argmin = as_shape(self.shape), oracle_of(self)
        size = math.prod(shape)
        ends = np.empty((2, size))
        for entry in range(size):
            unit = np.eye(1, size, entry)[0]
            ends[:, entry] = argmin(unit)[entry], argmin(-unit)[entry]
        return ends[0].reshape(shape), ends[1].reshape(shape)

    def contains(self, point: ArrayLike) -> bool | None:
        """Say whether ``point`` is a member, or return None where that cannot be told.

        The default recognises the corners of the hull and everything outside it.
        """
        target = read_point(self, point)
        if target is None:
            return False
        lower, upper = flat_bounds(self)
        if not is_exact(self):  # Its oracle cannot rule a point out.
            if not are_within(target, lower, upper).all():
                return False
            return _is_listed(target, answers_of(self), lower, upper) or None
        argmin, ends = oracle_of(self), np.array([lower, upper])
        close = SAME * np.abs(ends).max(axis=0) + float32_error(target)
        at_lower, at_upper = np.abs(target - ends) <= close
        if (at_lower | at_upper).all():
            widths = units_of(lower, upper)
            corner = argmin(np.where(at_lower, 1.0, -1.0) / widths)
            if (np.abs(corner - target) > close).any():
                return False
            if _is_listed(target, corner[None, :], lower, upper):
                return True
        members, weights = nearest_mixture(argmin, target, upper - lower)
        if not are_within(target, lower, upper).all():
            return False
        if _is_listed(target, members, lower, upper):
            return True
        return None if (np.abs(weights @ members - target) <= close).all() else False

    def hull(self, variable: cp.Expression) -> list[cp.Constraint] | None:
        """Return constraints that hold exactly when ``variable`` is in the convex hull.

        Return None, as the default does, unless they are exact: a relaxation would overstate
        the optimum.
        """
        return None


class BuiltinSet(DecisionSet):
    """A set of this library. It works on flat vectors, and its answers need no guard."""

    #: The sets that it is made of.
    _parts: tuple[DecisionSet, ...] = ()
    #: The names that came with its data.
    _axes: Axes | None = None
    #: Its arguments that hold signals, by name.
    _varying: Mapping[str, Any] = {}

    def argmin(self, cost: ArrayLike) -> Array:
        """Return a member x that minimises ``sum(cost * x)``."""
        require_fixed(self)
        given = as_array(matched(cost, axes_of(self), "cost"), "cost")
        if not has_shape(given, self.shape):
            raise ValueError(f"cost has shape {given.shape}, but the set has shape {self.shape}.")
        return np.array(self._argmin(given.ravel())).reshape(self.shape)

    def contains(self, point: ArrayLike) -> bool | None:
        """Say whether ``point`` is a member."""
        require_fixed(self)
        flat = read_point(self, point)
        return False if flat is None else as_answer(self._contains_each(flat[None, :])[0])

    def hull(self, variable: cp.Expression) -> list[cp.Constraint] | None:
        """Return constraints that hold exactly on the convex hull, or None if none are known."""
        require_fixed(self)
        found = self._formulate(cp.vec(variable, order="C"), Request(Use.HULL))
        return None if found is None else found.rules

    @abstractmethod
    def _argmin(self, cost: Array) -> Array: ...

    def _formulate(self, total: cp.Expression, request: Request) -> Formulation | None:
        """Return constraints on a flat total of members, or None if no exact ones are known."""
        return None

    def _mixture(self, point: Array) -> Mixed:
        return _nearest(self, point)

    def _contains(self, point: Array) -> bool | None:
        return DecisionSet.contains(self, point.reshape(self.shape))

    def _extent(self, matrix: Sparse) -> tuple[Array, Array]:
        return interval_product(matrix, *flat_bounds(self))

    def _contains_each(self, points: Array) -> Membership:
        """Check flat points, one a row."""
        return each_distinct(self._contains, points)

    def _fault(self, point: Array, name: str, axes: Axes) -> str | None:
        """Say what a flat point that is no member breaks, if that can be put simply."""
        return None

    def _given(self, values: Mapping[str, Array], parts: Sequence[DecisionSet]) -> DecisionSet:
        """Return one slot's set, given the values of `_varying` and the slot's own parts."""
        raise ModelError(f"Signals cannot stand inside {type(self).__name__}.")

    def _axes_of_parts(self, entries: Axes) -> list[tuple[DecisionSet, Axes]]:
        """Return each part with its axes, given those of the whole."""
        return [(part, axes_of(part)) for part in self._parts]

    def _reordered(self, orders: Orders) -> DecisionSet | None:
        """Return the set with the entries of each axis in another order, if it can be made."""
        return None

    def _repeated(
        self, count: int, values: Mapping[str, Array], parts: Sequence[DecisionSet]
    ) -> DecisionSet | None:
        """Return one set for many slots, if there is a quicker one than their product.

        The values have a row for each slot, and the parts are already repeated.
        """
        return None

    def _contains_in(self, points: Array, values: Mapping[str, Array]) -> Membership | None:
        """Check a point for each slot, given its values of `_varying`, if there is a quick way."""
        return None

    @property
    def _is_zero_one(self) -> bool:
        """Whether every entry of every member is known to be 0 or 1."""
        return False

    def _zero_one_region(self) -> Polyhedron | None:
        """Return the polyhedron whose 0/1 points are the members, if there is one."""
        return None

    def _listing(self) -> Listing | None:
        """Return the set as parts whose members are listed, if it is that.

        A set with signals may list members that only the bounds of a slot rule out.
        """
        return None

    def _choices(self) -> Choices | None:
        """Return the hull as many small choices, if it is that."""
        return None

    def _face(self, point: Array) -> tuple[Indices, DecisionSet | None]:
        """Return the entries that vary among members whose mean is a point, and their set."""
        return np.arange(point.size), self

    def _program(self) -> Projection | None:
        """Return the integer program that the oracle solves, if its relaxation is not the hull."""
        return None

    def _loosely_bounded(self) -> DecisionSet:
        """Return the same members with bounds that are quicker to find, and only to scale."""
        return self

    def _write(self, writer: RecipeWriter, at: int) -> bool:
        """Write the oracle's instructions for the entries from ``at``, or return False."""
        return False

    def __repr__(self) -> str:
        return f"<{type(self).__name__} of shape {self.shape}>"


def _is_listed(point: Array, members: Array, lower: Array, upper: Array) -> bool:
    """Say whether a flat point is one of some members of a set with these bounds."""
    close = level_tolerances(np.vstack([lower, upper, members]))[2:]
    return bool(are_near(point, members, close).all(axis=1).any())


def is_builtin(members: DecisionSet) -> bool:
    """Say whether the set's oracle is the library's own, and not a subclass's replacement."""
    return getattr(members.argmin, "__func__", None) is BuiltinSet.argmin


def is_chance(members: DecisionSet) -> bool:
    """Say whether chance decides which of the set's members a slot offers."""
    return bool(getattr(members, "_is_chance", False))


def is_wholly_builtin(members: DecisionSet) -> bool:
    """Say whether no code of the user's is in the set or its parts."""
    is_ours = type(members).__module__.startswith("cvxtao.") and isinstance(members, BuiltinSet)
    return is_ours and all(map(is_wholly_builtin, parts_of(members)))


def parts_of(members: DecisionSet) -> tuple[DecisionSet, ...]:
    """Return the sets that a combinator is made of."""
    return members._parts if isinstance(members, BuiltinSet) else ()


def signals_of(members: DecisionSet) -> list[Signal]:
    """Return the signals in a set's own arguments and in its parts'."""
    own = members._varying.values() if isinstance(members, BuiltinSet) else ()
    found = [signal for argument in own for signal in signals_in(argument)]
    found += [signal for part in parts_of(members) for signal in signals_of(part)]
    return list({signal.id: signal for signal in found}.values())


def is_varying(members: DecisionSet) -> bool:
    """Say whether a set depends on signals."""
    return isinstance(members, BuiltinSet) and (
        bool(members._varying) or any(map(is_varying, members._parts))
    )


def require_fixed(members: DecisionSet) -> None:
    """Refuse to answer for a set that is different in each slot."""
    if is_varying(members):
        raise ModelError(f"{members!r} depends on signals, so it has members only in a given slot.")


def varying(**arguments: Any) -> dict[str, Any]:
    """Return those of a set's arguments that hold signals, with their parameters read once."""
    with_signals = {name: given for name, given in arguments.items() if signals_in(given)}
    for name, given in with_signals.items():
        if isinstance(given, cp.Constraint):
            raise ModelError(
                f"{name} is a CVXPY constraint, which has no value. Compare the data first, and "
                "make a signal of the outcome, as in Signal(rates >= 2)."
            )
        if not isinstance(given, cp.Expression) or given.variables():
            raise ModelError(f"{name} must be numbers, or an expression of signals alone.")
    return {name: Freezer({}).frozen(given, name) for name, given in with_signals.items()}


def may_have_labels(given: Any) -> bool:
    """Say whether an argument is pandas data or an expression, unlike a single slot's arrays."""
    return hasattr(given, "iloc") or isinstance(given, cp.Expression | cp.Constraint)


def has_labels(members: DecisionSet) -> bool:
    """Say whether any labels came with a set's data."""
    return any(axis.labels or axis.aliases for axis in _own_axes(members) or ())


def matched_argument(given: Any, entries: Axes, what: str) -> tuple[Any, Axes]:
    """Match a set's argument to its entries so far. Return it, and the axes with its labels too."""
    if signals_in(given):
        given, own = Tracer({}).matched(given)
        if shape_of(own) != given.shape:  # It only repeats its values along some axis.
            pairs = zip(own, given.shape, strict=True)
            own = tuple(axis if axis.length == n else Axis(n) for axis, n in pairs)
        given, own = placed(given, tuple(map(hidden, own)), entries, what)
    elif axes_of_data(given):
        given, own = placed(*read_labelled(given, shape_of(entries), what), entries, what)
    else:
        given = as_array(given, what, finite=None)
        own = unlabelled(given.shape)
    is_even = not signals_in(given) and bool((given.ravel() == given.ravel()[:1]).all())
    axes = list(entries)
    for place, axis in zip(range(len(axes))[::-1], own[::-1], strict=False):
        if axis.length == (old := axes[place]).length:
            is_named = any(not keys.is_default for keys in axis.labellings)
            is_apart = not is_named or (bool(old.labellings) and not overlap(axis, old))
            axis = replace(axis, is_fixed=is_apart and not is_even)
            axes[place] = merged(old, axis) if old.labels else merged(axis, old)
    return given, tuple(axes)


def in_order_of(members: DecisionSet, entries: Axes, what: str) -> DecisionSet:
    """Return a set whose entries stand in the order of these labels."""
    if not has_labels(members):
        return members
    own = axes_of(members)
    orders = orders_of(own, entries, what)
    if (found := reordered_set(members, orders)) is None:
        number = next(n for n, order in enumerate(orders) if order is not None)
        raise unordered(what, own[number], entries[number])
    return found


def reordered_set(members: DecisionSet, orders: Orders) -> DecisionSet | None:
    """Return a set with its entries in another order, or None if that cannot be made."""
    if all(order is None for order in orders):
        return members
    is_ours = isinstance(members, BuiltinSet) and type(members).__module__.startswith("cvxtao.")
    found = members._reordered(orders) if is_ours else None  # type: ignore[attr-defined]
    if isinstance(found, BuiltinSet):
        found._axes = tuple(map(picked, axes_of(members), orders))
    return found


def place_signals(members: DecisionSet, entries: Axes, tracer: Tracer) -> None:
    """Tell a tracer which entries the signals in a set meet, given the axes of the set."""
    if not isinstance(members, BuiltinSet) or not is_varying(members):
        return
    for name, argument in members._varying.items():
        sides = {"row_capacity": entries[:1], "column_capacity": entries[1:]}
        is_entrywise = name in ("allowed", "lower", "upper")
        tracer.place(argument, entries if is_entrywise else sides.get(name))
    for part, axes in members._axes_of_parts(entries):
        place_signals(part, axes, tracer)


def has_own_hull(members: DecisionSet) -> bool:
    """Say whether the set's hull constraints, if any, are all the library's own."""
    if not isinstance(members, BuiltinSet) or type(members).hull is not BuiltinSet.hull:
        return False
    return is_builtin(members) and all(map(has_own_hull, members._parts))


def formulate(members: DecisionSet, total: cp.Expression, request: Request) -> Formulation | None:
    """Return constraints on a flat total of members, or None if no exact ones are known."""
    if isinstance(members, BuiltinSet) and is_builtin(members):
        return members._formulate(total, request)
    if request.use is not Use.HULL or isinstance(request.count, cp.Expression):
        return None
    rules = members.hull(cp.reshape(total / request.count, as_shape(members.shape), order="C"))
    return None if rules is None else Formulation(as_constraints(rules))


def mixture_of(members: DecisionSet, point: Array) -> Mixed:
    """Return at most dimension + 1 flat members, and weights whose mean is nearest to ``point``."""
    if isinstance(members, BuiltinSet) and is_builtin(members):
        return members._mixture(point)
    return _nearest(members, point)


def _nearest(members: DecisionSet, point: Array) -> Mixed:
    lower, upper = flat_bounds(members)
    return nearest_mixture(oracle_of(members), point, upper - lower, 1e-10)


def require_set(value: Any, what: str) -> DecisionSet:
    """Return ``value`` if it is a usable decision set."""
    if not isinstance(value, DecisionSet):
        raise TypeError(
            f"{what} must be a decision set, not {type(value).__name__}. "
            "Wrap a list of actions in cvxtao.sets.Points, or a function in cvxtao.sets.Oracle."
        )
    if not hasattr(value, "shape"):
        raise ModelError(f"{type(value).__name__} has no `shape`. Set it in the class or __init__.")
    return value


def oracle_of(members: DecisionSet) -> FlatOracle:
    """Return the set's oracle on flat vectors. Callers must not write to what it returns."""
    if isinstance(members, BuiltinSet) and is_builtin(members):
        return members._argmin
    memory = _memory_of(members)
    return _guarded(members) if memory is None else memory


def declare_inexact(members: DecisionSet) -> None:
    """Give a set whose oracle is only a heuristic the memory that stands for it from now on."""
    guard = GuardedOracle(members, partial(_known_bounds, members), is_exact=False)
    vars(members)["_memory"] = RememberingOracle(guard, math.prod(as_shape(members.shape)))


def _memory_of(members: DecisionSet) -> RememberingOracle | None:
    memory = vars(members).get("_memory")
    return memory if isinstance(memory, RememberingOracle) else None


def is_exact(members: DecisionSet) -> bool:
    """Say whether a set's oracle, and those of its parts, are meant to be exact."""
    return _memory_of(members) is None and all(map(is_exact, parts_of(members)))


def answers_of(members: DecisionSet) -> Array:
    """Return the flat members that an inexact oracle has given so far. Other sets keep none."""
    memory = _memory_of(members)
    return np.zeros((0, math.prod(as_shape(members.shape)))) if memory is None else memory.answers


def _guarded(members: DecisionSet) -> GuardedOracle:
    return GuardedOracle(members, partial(_known_bounds, members))


def _known_bounds(members: DecisionSet) -> tuple[Array, Array] | None:
    return vars(members).get("_flat_bounds")


def axes_of(members: DecisionSet) -> Axes:
    """Return the names that came with a set's data."""
    return _own_axes(members) or unlabelled(as_shape(members.shape))


def _own_axes(members: DecisionSet) -> Axes | None:
    return members._axes if isinstance(members, BuiltinSet) else vars(members).get("_given_axes")


def membership_of(members: DecisionSet, points: Array) -> Membership:
    """Check flat points, one a row."""
    if isinstance(members, BuiltinSet) and _has_own_contains(members):
        return members._contains_each(points)
    shape = as_shape(members.shape)
    return each_distinct(lambda point: members.contains(point.reshape(shape).copy()), points)


def fault_of(members: DecisionSet, point: Array, name: str, axes: Axes) -> str:
    """Say what a flat point that is no member breaks. ``name`` is that of its decision."""
    is_ours = isinstance(members, BuiltinSet) and _has_own_contains(members)
    if is_ours and (fault := members._fault(point, name, axes)):  # type: ignore[attr-defined]
        return str(fault)
    lower, upper = flat_bounds(members)
    for entry in np.flatnonzero(~are_within(point, lower, upper))[:1]:
        return (
            f"{entry_name(name, axes, entry)} is {point[entry]:.10g}, outside "
            f"[{lower[entry]:g}, {upper[entry]:g}]"
        )
    return f"{name} is not a member of its {type(members).__name__} set"


def _has_own_contains(members: BuiltinSet) -> bool:
    return getattr(members.contains, "__func__", None) is BuiltinSet.contains


def options_in(members: DecisionSet) -> int:
    """Return about how many numbers describe a set: its own entries, or those of its parts."""
    return max(math.prod(as_shape(members.shape)), sum(map(options_in, parts_of(members))))


# A built-in set never changes. Its listing is kept beside it, and so stays out of its pickle.
_LISTINGS: WeakKeyDictionary[DecisionSet, Listing] = WeakKeyDictionary()


def listing_of(members: DecisionSet) -> Listing:
    """Return a set as parts whose members are listed, as far as that can be done."""
    if not (isinstance(members, BuiltinSet) and is_wholly_builtin(members)):
        return Listing.none(math.prod(as_shape(members.shape)))
    if members not in _LISTINGS:
        _LISTINGS[members] = members._listing() or Listing.none(math.prod(members.shape))
    return _LISTINGS[members]


def entries_of(members: DecisionSet) -> Listing | None:
    """Return each entry as a part that is 0 or 1, if the set has no other values."""
    if not (isinstance(members, BuiltinSet) and members._is_zero_one):
        return None
    return Listing.of(np.array([[0.0], [1.0]]), math.prod(members.shape))


def region_of(members: DecisionSet) -> Polyhedron | None:
    """Return the polyhedron whose 0/1 points are the members, if the set is described so."""
    return members._zero_one_region() if isinstance(members, BuiltinSet) else None


def choices_of(members: DecisionSet) -> Choices | None:
    """Return a set's hull as many small choices, if it is that."""
    return members._choices() if isinstance(members, BuiltinSet) and is_builtin(members) else None


def face_of(members: DecisionSet, point: Array) -> tuple[Indices, DecisionSet | None]:
    """Return the entries that vary among the members whose mean is a point, and their set.

    The others keep the value that they have at the point. With none that vary there is no set.
    """
    if isinstance(members, BuiltinSet) and is_builtin(members):
        return members._face(point)
    return np.arange(point.size), members


def program_of(members: DecisionSet) -> Projection | None:
    """Return the integer program that a set's oracle solves, if there is one."""
    return members._program() if isinstance(members, BuiltinSet) and is_builtin(members) else None


def loosely_bounded(members: DecisionSet) -> DecisionSet:
    """Return the same members, with bounds that may be loose if that saves a search."""
    is_ours = isinstance(members, BuiltinSet) and is_wholly_builtin(members)
    return members._loosely_bounded() if is_ours and not is_varying(members) else members  # type: ignore[attr-defined]


def write_recipe(members: DecisionSet, writer: RecipeWriter, at: int) -> bool:
    """Write a set's oracle as instructions, and say whether that was possible."""
    return isinstance(members, BuiltinSet) and is_builtin(members) and members._write(writer, at)


def extent_of(members: DecisionSet, matrix: Sparse) -> tuple[Array, Array]:
    """Return a box that holds ``matrix @ x`` for every flat member x."""
    if isinstance(members, BuiltinSet) and is_builtin(members):
        return members._extent(matrix)
    return interval_product(matrix, *flat_bounds(members))


def flat_bounds(members: DecisionSet) -> tuple[Array, Array]:
    """Return the set's checked bounds as flat vectors. A set never changes, so they are kept."""
    known = _known_bounds(members)
    if known is None:
        known = read_bounds(
            members.bounds(),
            as_shape(members.shape),
            f"the bounds of {members!r}",
            _own_axes(members),
        )
        if not is_builtin(members) and is_exact(members):
            _guarded(members).probe(*known)
        vars(members)["_flat_bounds"] = known
    return known


def read_bounds(
    pair: Any, shape: Shape, what: str, entries: Axes | None = None
) -> tuple[Array, Array]:
    """Read a pair ``(lower, upper)`` of finite numbers or arrays into two flat vectors."""
    if not np.iterable(pair) or len(ends := list(pair)) != 2:
        raise TypeError(f"Give {what} as a pair (lower, upper).")
    names = [f"The {side} end of {what}" for side in ("lower", "upper")]
    for side, name in enumerate(names):
        if axes_of_data(ends[side]):
            ends[side], entries = matched_argument(ends[side], entries or unlabelled(shape), name)
    if all(is_filled(end) and end.shape == shape for end in ends):
        least, greatest = read_bounds([end.flat[0] for end in ends], (), what)
        return filled(ends[0].size, least[0]), filled(ends[0].size, greatest[0])
    lower, upper = (
        broadcast(as_array(end, name), shape, name) for end, name in zip(ends, names, strict=True)
    )
    if (lower > upper).any():
        raise ModelError(
            f"In {what}, lower is above upper, which leaves it empty. Swap or mend them."
        )
    return lower.ravel(), upper.ravel()


def read_point(members: DecisionSet, point: ArrayLike) -> Array | None:
    """Return ``point`` as a flat vector, or None if no member could look like it."""
    point = matched(point, axes_of(members), "point")
    try:
        array = as_array(point, "point")
    except ModelError:
        return None
    return array.ravel() if has_shape(array, as_shape(members.shape)) else None


def is_binary(point: Array) -> bool:
    """Say whether every entry is 0 or 1."""
    return bool(are_binary(point).all())


def are_binary(points: Array) -> Mask:
    """Say which entries are 0 or 1."""
    return np.asarray(np.abs(np.abs(points - 0.5) - 0.5) <= SAME)
