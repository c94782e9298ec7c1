"""Every use of CVXPY that its documentation does not promise.

``tests/base/test_internals.py`` pins each of them, and fails when CVXPY changes.
"""

import contextlib
import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from cvxpy.atoms.affine.affine_atom import AffAtom
from cvxpy.atoms.affine.wraps import Wrap, nonneg_wrap, nsd_wrap, symmetric_wrap
from cvxpy.atoms.elementwise.elementwise import Elementwise
from cvxpy.atoms.elementwise.power import Power
from cvxpy.atoms.quad_form import QuadForm
from cvxpy.atoms.suppfunc import SuppFuncAtom
from cvxpy.lin_ops import lin_utils
from cvxpy.reductions.dcp2cone.canonicalizers import CANON_METHODS
from cvxpy.reductions.solvers.conic_solvers import clarabel_conif, scs_conif

from cvxtao.base import forking
from cvxtao.base.arrays import Array, Sparse, join
from cvxtao.base.kinds import kind_of

# CVXPY's advice about these would concern the problems that we build, not the user's.
_ADVICE = r".*(too many subexpressions|Defaulting to the \w+ backend|is being approximated)"
_CANONICALIZING = forking.Lock()


class Identity(Wrap):  # type: ignore[misc]
    """An atom that is its argument, for a subclass to give a meaning."""

    def __init_subclass__(cls) -> None:
        # CVXPY's backends know only its own atoms, so this one must be gone before they see it.
        CANON_METHODS[cls] = lambda _, args, **__: (args[0], [])


def is_linear_operator(expression: cp.Expression) -> bool:
    """Say whether the root of a DCP expression is an affine atom."""
    return isinstance(expression, AffAtom)


def is_affine_atom(atom: Any) -> bool:
    """Say whether an atom is affine in those of its arguments that are not constant."""
    return bool(atom.is_atom_convex() and atom.is_atom_concave())


def curves_upward(atom: Any, direction: int) -> bool:
    """Say whether an atom itself is convex, or concave if the direction is negative."""
    return bool(atom.is_atom_convex() if direction > 0 else atom.is_atom_concave())


def monotonicity(atom: Any) -> list[int]:
    """Return for each argument 1 if the atom rises with it, -1 if it falls, and else 0."""
    return [1 if atom.is_incr(n) else -int(atom.is_decr(n)) for n in range(len(atom.args))]


def is_elementwise(atom: Any) -> bool:
    """Say whether an atom acts on each entry by itself."""
    return isinstance(atom, Elementwise)


def is_opaque(expression: cp.Expression) -> bool:
    """Say whether an expression hides a model of its own, and so cannot take new arguments."""
    return kind_of(expression) in ("perspective", "partial_optimize") or is_support(expression)


def is_support(expression: Any) -> bool:
    """Say whether an expression is a support function."""
    return isinstance(expression, SuppFuncAtom)


def parts(item: Any) -> list[Any]:
    """Return all that an expression, constraint, objective or problem is made of.

    That is more than its ``args``, through which alone CVXPY looks for parameters and constants.
    """
    if isinstance(item, cp.Problem):
        return [item.objective, *item.constraints]
    held = [*vars(item).values(), *((item.bounds or ()) if isinstance(item, cp.Variable) else ())]
    return [*item.args, *(part for part in held if isinstance(part, cp.Expression))]


def rebuilt(item: Any, new: Callable[[Any], Any]) -> Any:
    """Return a like item in which each of its `parts` is replaced by what ``new`` makes of it."""
    if isinstance(item, cp.Problem):
        return cp.Problem(new(item.objective), list(map(new, item.constraints)))
    if kind_of(item) == "perspective":
        recession = None if item.f_recession is None else new(item.f_recession)
        return cp.perspective(new(item.f), new(item.args[0]), recession)
    if kind_of(item) == "partial_optimize":
        own, others = (list(map(new, group)) for group in (item.opt_vars, item.dont_opt_vars))
        options = item._solve_kwargs  # noqa: SLF001
        return type(item)(new(item.args[0]), own, others, item.solver, **options)
    data = item.get_data() or []
    if isinstance(item, cp.Constraint):
        data = data[:-1]
    elif not any(isinstance(entry, cp.Expression) for entry in data):
        return item.copy(list(map(new, item.args)))
    data = [new(entry) if isinstance(entry, cp.Expression) else entry for entry in data]
    frozen = [e if getattr(e, "value", None) is None else e.value for e in data]
    other = type(item)(*map(new, item.args), *frozen)
    return other.set_label(item.label)


def rebuilt_support(item: Any, argument: cp.Expression, new: Callable[[Any], Any]) -> Any:
    """Return a support function on another argument, with ``new`` of what describes its set."""
    region = item._parent  # noqa: SLF001
    return cp.suppfunc(new(region.x), list(map(new, region.constraints)))(argument)


def like(variable: cp.Variable, new: Callable[[Any], Any]) -> cp.Variable:
    """Return a new plain variable with the same attributes, and ``new`` of its bounds."""
    attributes = dict(variable.attributes)
    if attributes["bounds"] is not None:
        ends = variable.bounds
        attributes["bounds"] = [new(e).value if isinstance(e, cp.Expression) else e for e in ends]
    return cp.Variable(variable.shape, name=variable.name(), **attributes)


def known_definite(parameter: cp.Parameter, value: cp.Constant) -> cp.Expression:
    """Return a parameter's value, which rounding must not keep from being as definite as it."""
    has = parameter.attributes
    return cp.psd_wrap(value) if has["PSD"] else nsd_wrap(value) if has["NSD"] else value


@contextlib.contextmanager
def restoring(parameter: cp.Parameter) -> Iterator[None]:
    """Put a parameter's value back afterwards, exactly as it is stored and even if it is unset."""
    stored = parameter._value  # noqa: SLF001
    try:
        yield
    finally:
        parameter._value = stored  # noqa: SLF001


def with_arguments(item: Any, arguments: Sequence[cp.Expression]) -> Any:
    """Return a like atom or constraint on other arguments, with any parameters in it frozen."""
    if isinstance(item, Power):
        # The rational stand-in for an exponent must not change the function that `.value` has.
        atom = cp.power(arguments[0], exponent(item))
        if atom.approx_error > 1e-12:
            return Power(arguments[0], exponent(item))
        return atom
    if isinstance(item, QuadForm):
        wrap = cp.psd_wrap if item.is_atom_convex() else nsd_wrap
        return QuadForm(arguments[0], wrap(arguments[1]))
    if kind_of(item) == "xexp":  # It is convex only on an argument that is known to be nonnegative.
        return cp.xexp(nonneg_wrap(arguments[0]))
    if kind_of(item) in ("von_neumann_entr", "quantum_rel_entr"):  # These ask for known symmetry.
        arguments = [symmetric_wrap(argument) for argument in arguments]
    data = item.get_data() or []
    if isinstance(item, cp.Constraint):
        data = data[:-1]  # The last entry is the constraint's identity.
    elif not any(isinstance(entry, cp.Expression) for entry in data):
        return item.copy(list(arguments))
    frozen = [entry.value if isinstance(entry, cp.Expression) else entry for entry in data]
    return type(item)(*arguments, *frozen)


def numeric(atom: Any, values: list[Any]) -> Any:
    """Evaluate one atom on numbers, without walking an expression tree."""
    return atom.numeric(values)


def exponent(power: Any) -> float:
    """Return the exponent of a ``power`` atom."""
    p = float(power.p.value)
    # CVXPY gives ``power(x, 2.0)`` the domain x >= 0, though it solves it as the square.
    return int(p) if p.is_integer() else p


def perspective_scale(expression: cp.Expression) -> cp.Variable | None:
    """Return the s of a ``perspective``, and None for any other expression."""
    return expression.args[0] if kind_of(expression) == "perspective" else None


def subscript(indexed: Any) -> Any:
    """Return what stood in the brackets of an indexed expression."""
    return indexed.get_data()[-1]


def given_name(constant: cp.Constant) -> str | None:
    """Return the name that the user gave to a constant."""
    name: str | None = constant._name  # noqa: SLF001
    return name


def huber_width(huber: Any) -> float:
    """Return the M of a ``huber`` atom."""
    return float(huber.M.value)


def count_summed(sum_largest: Any) -> float:
    """Return the k of a ``sum_largest`` atom."""
    return float(sum_largest.k)


def reduced_axis(item: Any) -> Any:
    """Return the axis along which an atom or cone works, or None for all of its argument."""
    return getattr(item, "axis", None)


def reserve_ids(items: Sequence[Any]) -> None:
    """Keep this process from giving out the ids of items that were unpickled."""
    counter = lin_utils.ID_COUNTER
    counter.count = max(counter.count, *(item.id + 1 for item in items))


def assign(variable: cp.Variable, value: Any) -> None:
    """Set a variable's value as a solver would, without a check against its attributes."""
    variable.save_value(value)


def canonicalize(problem: cp.Problem, solver: str, options: dict[str, Any]) -> tuple[Any, Any, Any]:
    """Return ``problem.get_problem_data``, in silence."""
    # Warning filters belong to the process. The lock keeps threads from restoring each other's.
    # CVXPY multiplies infinite bounds by zero, and then discards the result.
    with _CANONICALIZING, warnings.catch_warnings(), np.errstate(invalid="ignore"):
        warnings.filterwarnings("ignore", message=_ADVICE)
        data, chain, inverse = problem.get_problem_data(solver, solver_opts=dict(options))
    return data, chain, inverse


def solve(problem: cp.Problem, solver: str, options: dict[str, Any]) -> tuple[str, float]:
    """Solve as ``problem.solve`` does, but return a poor status where that would warn or raise.

    The value is the solver's own, which stays finite at the very edge of an atom's domain.
    """
    data, chain, inverse = canonicalize(problem, solver, options)
    options = options | (forking.clarabel_options() if solver == cp.CLARABEL else {})
    try:
        answer = chain.solve_via_data(problem, data, solver_opts=dict(options))
    except (cp.SolverError, ValueError):
        return cp.SOLVER_ERROR, np.nan
    info = answer.get("info") if isinstance(answer, dict) else getattr(answer, "info", None)
    if "interrupt" in str(info).lower():
        raise KeyboardInterrupt  # ECOS, SCS and OSQP catch the signal themselves.
    solution = chain.invert(answer, inverse)
    if solution.status not in cp.settings.SOLUTION_PRESENT:
        return solution.status, np.nan
    # `problem.unpack` would also evaluate the objective, which some atoms refuse on their edge.
    for variable in problem.variables():
        assign(variable, solution.primal_vars[variable.id])
    for constraint in problem.constraints:
        if constraint.id in solution.dual_vars:
            constraint.save_dual_value(solution.dual_vars[constraint.id])
    return solution.status, float(solution.opt_val)


def affine_coefficients(
    expressions: Sequence[cp.Expression], variables: Sequence[cp.Variable]
) -> tuple[Sparse, Array]:
    """Return A and b such that the expressions are ``A @ v + b``. All is flattened by rows."""
    items = [*variables, *expressions]
    stacked = cp.hstack([cp.vec(item, order="F") for item in items])
    data, _, _ = canonicalize(cp.Problem(cp.Minimize(0), [stacked == 0]), cp.CLARABEL, {})
    by_rows, start = [], 0
    for item in items:
        by_rows.append(start + np.arange(item.size).reshape(item.shape, order="F").ravel())
        start += item.size
    order = join(by_rows).astype(int)
    matrix, offset = sp.csr_array(data["A"])[order], -data["b"][order]
    # The leading rows restate the variables, and so reveal the columns that CVXPY gave them.
    width = sum(variable.size for variable in variables)
    if matrix.shape[1] != width:
        raise NotImplementedError("an affine atom needs variables of its own")
    coefficients = matrix[width:] @ matrix[:width].T
    coefficients.eliminate_zeros()
    return sp.csr_array(coefficients), offset[width:] + 0.0


class ConicData:
    """``minimise x @ quadratic @ x / 2 + cost @ x + offset`` with ``limits - matrix @ x`` in cones.

    The rows are the equalities, the inequalities, and then the other cones in the order and
    packing of the solver: CLARABEL, ECOS, SCS or HIGHS. Only HIGHS has bounds and integers.
    """

    def __init__(self, problem: cp.Problem, solver: str, *, quadratic: bool = True) -> None:
        data, _, inverse = canonicalize(problem, solver, {"use_quad_obj": quadratic})
        self.cost: Array = np.array(data["c"], dtype=float)
        size = self.cost.size
        pairs = [("A", "b"), ("G", "h")] if solver == cp.ECOS else [("A", "b")]
        pairs = [pair for pair in pairs if data[pair[0]] is not None]
        self.matrix = sp.vstack(
            [sp.csc_array((0, size)), *(data[m] for m, _ in pairs)], format="csc"
        )
        self.limits = join(data[limit] for _, limit in pairs)
        self.quadratic = sp.csc_array(data.get("P", (size, size)))
        self.offset = float(inverse[-1][cp.settings.OFFSET])
        self._cones = cones = data["dims"]
        self.equalities, self.inequalities = int(cones.zero), int(cones.nonneg)
        self.second_order, self.exponential = list(cones.soc), int(cones.exp)
        self.has_cones = self.limits.size > self.equalities + self.inequalities
        self.row_floor = np.r_[self.limits[: self.equalities], np.full(self.inequalities, -np.inf)]
        self.lower, self.upper = (
            np.full(size, endless) if data.get(key) is None else np.array(data[key], dtype=float)
            for key, endless in (("lower_bounds", -np.inf), ("upper_bounds", np.inf))
        )
        binary, self.is_integer = list(data.get("bool_vars_idx", [])), np.zeros(size, bool)
        self.is_integer[binary + list(data.get("int_vars_idx", []))] = True
        self.lower[binary], self.upper[binary] = (
            self.lower[binary].clip(0),
            self.upper[binary].clip(max=1),
        )
        self._first_columns = data[cp.settings.PARAM_PROB].var_id_to_col

    def columns(self, variable: cp.Variable) -> Any:
        """Return the entries of x that stand for a vector variable without attributes."""
        return self._first_columns[variable.id] + np.arange(variable.size)

    def cone_sizes(self) -> list[int]:
        """Return the rows of each cone after the inequalities, in Clarabel's order."""
        cones = self._cones
        triangles = [side * (side + 1) // 2 for side in cones.psd]
        powers = [3] * len(cones.p3d) + [len(weights) + 1 for weights in cones.pnd]
        return [*cones.soc, *triangles, *[3] * cones.exp, *powers]

    def clarabel_cones(self) -> Any:
        """Return the cones as Clarabel takes them."""
        return clarabel_conif.dims_to_solver_cones(self._cones)

    def scs_cones(self) -> Any:
        """Return the cones as SCS takes them."""
        return scs_conif.dims_to_solver_dict(self._cones)
