"""Reads CVXPY expressions into a `Program`, with the parameters frozen at their values."""

import contextlib
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxtao.base import internals
from cvxtao.base.arrays import Array, Mask, Shape, dense, join, side_by_side, stored
from cvxtao.base.kinds import kind_of
from cvxtao.base.parameters import Freezer, Values
from cvxtao.convex.affine import Affine
from cvxtao.convex.coefficients import Coefficients, Rows
from cvxtao.convex.function import Function, OpaqueFunction
from cvxtao.convex.program import Program
from cvxtao.errors import ModelError


@dataclass(frozen=True)
class Reading:
    """A `Program`, and where the user's objects went.

    Attributes
    ----------
    variables : list of cp.Variable
        The inputs, in order.
    left, right : Affine
        The two sides of each row. Their offsets may be infinite.
    places : list of slice or int
        For each constraint its rows, or the index of its cone.
    """

    program: Program
    variables: list[cp.Variable]
    left: Affine
    right: Affine
    places: list[slice | int]

    @property
    def is_integer(self) -> Mask:
        """Which inputs must be whole numbers."""
        return join(_marked(v, "integer") | _marked(v, "boolean") for v in self.variables) > 0


def read(
    items: Sequence[tuple[str, Any]],
    leading: Sequence[cp.Variable],
    values: Values | None = None,
    *,
    keeps_cumsum: bool = False,
) -> Reading:
    """Read named constraints and at most one objective. The ``leading`` variables come first.

    With ``keeps_cumsum``, a running sum stays an atom, since its matrix has a quadratic size.
    """
    variables, freezer = {variable.id: variable for variable in leading}, Freezer(values or {})
    for _, item in items:
        variables.update({variable.id: variable for variable in item.variables()})
    items = [(name, freezer.frozen(item, name)) for name, item in items]
    reader = _Reader(list(variables.values()), values or {}, keeps_cumsum)
    places = [reader.add(name, item) for name, item in items]
    for variable in variables.values():
        for rule in _structure(variable):
            reader.add(f"the variable `{variable.name()}`", rule)
    return reader.finish([place for place in places if place is not None])


def _structure(variable: cp.Variable) -> list[cp.Constraint]:
    """Return the matrix attributes of a variable as constraints."""
    has = variable.attributes
    rules = [variable >> 0] if has["PSD"] else [variable << 0] if has["NSD"] else []
    if (rules or has["symmetric"]) and variable.shape[-1] > 1:
        *batch, rows, columns = np.nonzero(np.triu(np.ones(variable.shape), 1))
        rules.append(variable[(*batch, rows, columns)] == variable[(*batch, columns, rows)])
    return rules


def _bounds(variable: cp.Variable, values: Values) -> tuple[Array, Array]:
    """Return the flat bounds that the attributes of a variable set."""
    has = variable.attributes
    if all(value is None or value is False for value in has.values()):
        return np.broadcast_to(-np.inf, variable.size), np.broadcast_to(np.inf, variable.size)
    lower, upper = np.full(variable.shape, -np.inf), np.full(variable.shape, np.inf)
    if has["bounds"] is not None:
        for end, given in zip((lower, upper), variable.bounds, strict=True):
            if isinstance(given, cp.Expression):
                given = Freezer(values).frozen(given, f"the bounds of `{variable.name()}`").value
            end[...] = dense(given)
    if has["nonneg"] or has["pos"]:
        lower = np.maximum(lower, 0.0)
    if has["nonpos"] or has["neg"]:
        upper = np.minimum(upper, 0.0)
    if has["boolean"]:
        is_binary = _marked(variable, "boolean")
        lower = np.where(is_binary, np.maximum(lower, 0.0), lower)
        upper = np.where(is_binary, np.minimum(upper, 1.0), upper)
    if has["diag"] or has["sparsity"]:
        free = np.zeros(variable.shape, bool)
        free[np.diag_indices(variable.shape[0]) if has["diag"] else tuple(has["sparsity"])] = True
        lower, upper = np.where(free, lower, 0.0), np.where(free, upper, 0.0)
    return lower.ravel(), upper.ravel()


def _marked(variable: cp.Variable, attribute: str) -> Mask:
    """Say which entries are ``"integer"`` or ``"boolean"``.

    CVXPY's documentation reads a list as one index for each entry, and its solvers read it as one
    array for each axis. A list that can be read in only one way is taken.
    """
    given, shape = variable.attributes[attribute], variable.shape or (1,)
    if isinstance(given, bool | np.bool_):
        return np.full(variable.shape, bool(given))
    readings = set()
    for indices in (list(given), list(zip(*map(np.ravel, given), strict=False))):
        with contextlib.suppress(TypeError, ValueError):
            readings.add(frozenset(np.ravel(np.ravel_multi_index(indices, shape)).tolist()))
    if len(readings) != 1:
        raise ModelError(
            f"`{attribute}=` of the variable `{variable.name()}` does not tell which entries are "
            "meant. Make those entries a variable of their own."
        )
    return np.isin(np.arange(variable.size), list(readings.pop())).reshape(variable.shape)


class _Reader:
    """Puts a plain variable in the place of each input and atom, so that all else is affine."""

    def __init__(self, variables: list[cp.Variable], values: Values, keeps_cumsum: bool) -> None:
        self._variables, self._values, self._keeps_cumsum = variables, values, keeps_cumsum
        self._holders = [cp.Variable(variable.shape) for variable in variables]
        self._inputs = {v.id: holder for v, holder in zip(variables, self._holders, strict=True)}
        self._seen: dict[int, tuple[cp.Expression, cp.Expression, int]] = {}
        self._atoms: list[Function] = []
        self._cones: list[Function] = []
        self._equal: list[Array] = []
        self._rows = 0
        self._name = ""
        self._parts: dict[str, list[tuple[str, cp.Expression, Shape]]] = {
            group: [] for group in ("arguments", "objective", "left", "right", "cone_arguments")
        }

    def add(self, name: str, item: Any) -> slice | int | None:
        """Read the objective or a constraint, and return where a constraint went."""
        self._name = name
        kind = kind_of(item)
        if isinstance(item, cp.Minimize | cp.Maximize):
            cost = self._walk(item.expr)[0]
            self._want("objective", cost if isinstance(item, cp.Minimize) else -cost)
            return None
        sides = [self._walk(argument)[0] for argument in item.args]
        if kind in ("NonNeg", "NonPos", "Zero"):
            sides.insert(0 if kind == "NonNeg" else 1, cp.Constant(0.0))
        elif kind not in ("Inequality", "Equality"):
            self._cones.append(Function(item, sides))
            self._want_varying("cone_arguments", sides)
            return len(self._cones) - 1
        self._want("left", sides[0], item.shape)
        self._want("right", sides[1], item.shape)
        self._equal.append(np.full(item.size, float(kind in ("Equality", "Zero"))))
        self._rows += item.size
        return slice(self._rows - item.size, self._rows)

    def _want(self, group: str, expression: cp.Expression, shape: Shape | None = None) -> None:
        self._parts[group].append(
            (self._name, expression, expression.shape if shape is None else shape)
        )

    def _want_varying(self, group: str, expressions: Sequence[cp.Expression]) -> None:
        for expression in expressions:
            if expression.is_constant():
                self._require_finite(expression)
            else:
                self._want(group, expression)

    def _require_finite(self, constant: cp.Expression) -> None:
        if not np.isfinite(stored(constant.value)).all():
            raise _not_finite(self._name)

    def _walk(self, expression: cp.Expression) -> tuple[cp.Expression, int]:
        """Return the affine stand-in for an expression, and how many atoms deep it goes."""
        if id(expression) not in self._seen:
            # Holding the expression keeps its id from being reused.
            self._seen[id(expression)] = (expression, *self._convert(expression))
        return self._seen[id(expression)][1:]

    def _convert(self, expression: cp.Expression) -> tuple[cp.Expression, int]:
        kind = kind_of(expression)
        if isinstance(expression, cp.Variable):
            return self._inputs[expression.id], 0
        if kind == "indicator":
            raise ModelError(f"{self._name} uses `indicator`. List its constraints as constraints.")
        if kind == "power" and internals.exponent(expression) == 0:
            return cp.Constant(np.ones(expression.shape)), 0
        if isinstance(expression, cp.Constant) and expression.value.dtype == float:
            return expression, 0
        if expression.is_constant():
            with np.errstate(all="ignore"):
                value = expression.value
            if not sp.issparse(value):
                value = np.asarray(value, dtype=float).reshape(expression.shape)
            return cp.Constant(value), 0
        if kind == "log1p":
            return self._walk(cp.log(1 + expression.args[0]))
        if internals.is_opaque(expression):
            # A private copy, as the user's may be from another process, or hold stale caches.
            freezer = Freezer(self._values, lambda _: True)
            own = freezer.frozen(expression, self._name)
            holders = [self._inputs[freezer.originals[v.id].id] for v in own.variables()]
            return self._atom(OpaqueFunction(own, holders), holders)
        walked = [self._walk(argument) for argument in expression.args]
        arguments, depth = [pair[0] for pair in walked], max(pair[1] for pair in walked)
        is_first_power = kind == "power" and internals.exponent(expression) == 1
        if kind in ("PlainAverage", "real", "conj") or is_first_power:
            return arguments[0], depth
        if kind == "imag" or (kind == "quad_form" and not abs(arguments[1].value).max()):
            return cp.Constant(np.zeros(expression.shape)), 0
        if kind == "cumsum" and self._keeps_cumsum and not arguments[0].is_constant():
            return self._atom(Function(expression, arguments, depth), arguments)
        if kind == "cumsum":
            return running_sum(arguments[0], internals.reduced_axis(expression)), depth
        for argument in arguments:
            if argument.is_constant():
                self._require_finite(argument)
        if internals.is_linear_operator(expression):
            if kind == "divide" and not np.all(arguments[1].value):
                raise _not_finite(self._name)
            return internals.with_arguments(expression, arguments), depth
        if all(argument.is_constant() for argument in arguments):
            return self._walk(internals.with_arguments(expression, arguments))
        return self._atom(Function(expression, arguments, depth), arguments)

    def _atom(self, atom: Function, arguments: list[cp.Expression]) -> tuple[cp.Expression, int]:
        self._atoms.append(atom)
        self._holders.append(cp.Variable(atom.shape))
        self._want_varying("arguments", arguments)
        return self._holders[-1], atom.depth + 1

    def finish(self, places: list[slice | int]) -> Reading:
        """Work out the coefficients, and assemble the program."""
        maps = self._coefficients()
        left, right = maps.pop("left"), maps.pop("right")
        equal = join(self._equal) > 0
        rows = Affine(left.matrix, left.offset - right.offset)
        if right.matrix.nnz:
            rows = Affine.of(left.matrix - right.matrix, rows.offset)
        # An infinite bound always holds or never does, and so does the row 0 <= 1 or 0 <= -1.
        if (endless := np.isinf(rows.offset)).any():
            offset = np.where(endless, np.sign(rows.offset), rows.offset)
            rows = replace(Affine(rows.matrix, offset).times(~endless), offset=offset)
        if not len(maps["objective"]):
            maps["objective"] = Affine.zero(1, rows.matrix.shape[1])
        lower, upper = zip(*(_bounds(v, self._values) for v in self._variables), strict=True)
        program = Program(
            lower=side_by_side(lower),
            upper=side_by_side(upper),
            atoms=tuple(self._atoms),
            rows=rows,
            equal=equal,
            cones=tuple(self._cones),
            **maps,
        )
        return Reading(program, self._variables, left, right, places)

    def _coefficients(self) -> dict[str, Affine]:
        coefficients, maps = Coefficients(self._holders), {}
        for group, parts in self._parts.items():
            found = []
            for name, expression, shape in parts:
                found.append(rows := coefficients.of(expression, shape))
                may_be_endless = group in ("left", "right") and expression.is_constant()
                is_clean = (
                    ~np.isnan(rows.constants) if may_be_endless else np.isfinite(rows.constants)
                )
                if not (is_clean.all() and (rows.values is None or np.isfinite(rows.values).all())):
                    raise _not_finite(name)
            maps[group] = coefficients.affine(Rows.stack(found))
        return maps


def running_sum(argument: cp.Expression, axis: int | None) -> cp.Expression:
    """Write ``cumsum`` as a matrix, because CVXPY's own rule for it adds variables."""
    shape = argument.shape if axis is not None and argument.shape else (argument.size,)
    axis = (axis or 0) % len(shape)
    sums: Any = sp.kron(sp.eye_array(math.prod(shape[:axis])), sp.csr_array(np.tri(shape[axis])))
    sums = sp.kron(sums, sp.eye_array(math.prod(shape[axis + 1 :])), format="csr")
    flat = sums @ cp.vec(argument, order="C")
    return cp.reshape(flat, shape if argument.shape else (), order="C")


def _not_finite(name: str) -> ModelError:
    return ModelError(
        f"{name} has NaN or infinite data. Check its constants and parameters, and look for a "
        "division by zero. Only a bound that stands alone on one side may be infinite."
    )
