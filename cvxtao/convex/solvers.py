"""Which solver to call, and how tightly."""

import math
from functools import cache
from typing import Any

import cvxpy as cp

from cvxtao.convex.program import Program
from cvxtao.errors import SolverError

_TIGHT: dict[str, dict[str, Any]] = {
    cp.CLARABEL: {
        **dict.fromkeys(("tol_gap_abs", "tol_gap_rel", "tol_feas"), 1e-10),
        **dict.fromkeys(("reduced_tol_gap_abs", "reduced_tol_gap_rel", "reduced_tol_feas"), 1e-6),
    },
    cp.ECOS: {
        **dict.fromkeys(("abstol", "reltol", "feastol"), 1e-10),
        **dict.fromkeys(("abstol_inacc", "reltol_inacc", "feastol_inacc"), 1e-6),
        "max_iters": 200,
    },
    cp.HIGHS: {
        "primal_feasibility_tolerance": 1e-10,
        "dual_feasibility_tolerance": 1e-10,
        "small_matrix_value": 1e-12,
        # Its method for quadratics can cycle, above all if regularised, and does not hear Ctrl-C.
        "qp_regularization_value": 0.0,
        "qp_iteration_limit": 10_000,
    },
    # OSQP prints from C while it polishes.
    cp.OSQP: {"eps_abs": 1e-10, "eps_rel": 1e-10, "max_iter": 200_000, "polishing": False},
    cp.SCS: {"eps_abs": 1e-10, "eps_rel": 1e-10, "max_iters": 50_000},
}


_STEPS: dict[str, dict[str, Any]] = {
    cp.CLARABEL: {
        **dict.fromkeys(("tol_gap_abs", "tol_gap_rel", "tol_feas"), 1e-8),
        "iterative_refinement_enable": False,
    },
    cp.ECOS: dict.fromkeys(("abstol", "reltol", "feastol"), 1e-8),
    cp.OSQP: {"eps_abs": 1e-9, "eps_rel": 1e-9, "check_termination": 10, "max_iter": 20_000},
    cp.SCS: {"eps_abs": 1e-8, "eps_rel": 1e-8},
}


@cache
def _installed() -> frozenset[str]:
    return frozenset(cp.installed_solvers())


def read_solver(name: Any) -> str | None:
    """Check a ``solver=`` argument."""
    if name is None:
        return None
    if not isinstance(name, str):
        raise TypeError(f"solver must be a name such as 'CLARABEL', not {name!r}.")
    if name.upper() not in _installed():
        known = ", ".join(sorted(_installed()))
        raise SolverError(f"The solver {name} is not installed. Install it, or use one of {known}.")
    return name.upper()


def options_for(solver: str) -> dict[str, Any]:
    """Return the tolerances that the certificates need. Other solvers keep their own."""
    return dict(_TIGHT.get(solver, {}))


def time_option(solver: str, seconds: float) -> dict[str, Any]:
    """Return the option that stops a solver after so long, if it has one."""
    names = {cp.CLARABEL: "time_limit", cp.HIGHS: "time_limit", cp.SCS: "time_limit_secs"}
    return {names[solver]: max(seconds, 1e-3)} if solver in names and seconds < math.inf else {}


def step_options(solver: str) -> dict[str, Any]:
    """Return the options for a step. No certificate rests on one, so it can be a little rougher."""
    return options_for(solver) | _STEPS.get(solver, {})


def error_of(solver: str, status: str) -> float:
    """Return how far, relative to its terms, a solver's optimal value is taken to be off."""
    if status == cp.OPTIMAL:
        return 1e-9 if solver in _TIGHT else 1e-7
    # Only these two have a second set of tolerances. The others just ran out of iterations.
    is_close = status == cp.OPTIMAL_INACCURATE and solver in (cp.CLARABEL, cp.ECOS)
    return 1e-5 if is_close else math.inf


def attempts(solvers: list[str]) -> list[tuple[str, dict[str, Any], float]]:
    """Return each try's solver, its options, and how many times rougher than tight those are."""
    tight = [(solver, options_for(solver), 1.0) for solver in solvers]
    # An interior-point method that stalls short of a tight tolerance may meet its own.
    plain: list[tuple[str, dict[str, Any], float]] = [
        (solver, {}, 100.0) for solver in solvers if solver in (cp.CLARABEL, cp.ECOS)
    ]
    return sorted(tight + plain, key=lambda attempt: attempt[0] == cp.SCS != solvers[0])


def is_linear(program: Program) -> bool:
    """Say whether the program is a linear program."""
    return not program.cones and all(atom.item.is_pwl() for atom in program.atoms)


def candidates(program: Program, named: str | None) -> list[str]:
    """Return the solvers to try, in order. A named one is never swapped for another."""
    if named is not None:
        return [named]
    order = [cp.HIGHS] * is_linear(program) + [cp.CLARABEL, cp.ECOS, cp.SCS]
    return [solver for solver in order if solver in _installed()]


def cannot_express(solver: str, program: Program) -> SolverError:
    """Return the error for a solver that lacks a cone which the program needs."""
    parts = [atom for atom in program.atoms if not atom.item.is_pwl()] + list(program.cones)
    kinds = ", ".join(f"`{kind}`" for kind in sorted({part.name for part in parts}))
    return SolverError(
        f"The solver {solver} cannot express this problem, which uses {kinds or 'constraints'}. "
        "Leave `solver` out, or name one that can, such as CLARABEL."
    )
