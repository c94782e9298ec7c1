"""Tells an infeasible or unbounded problem from one that a solver merely failed on."""

from dataclasses import replace

import numpy as np

from cvxtao.base.arrays import Array
from cvxtao.convex.affine import Affine
from cvxtao.convex.magnitudes import completed_box
from cvxtao.convex.relaxation import relax
from cvxtao.errors import InfeasibleError, UnboundedError
from cvxtao.model.form import Form, lifted
from cvxtao.model.model import Model
from cvxtao.model.multipliers import model_rows
from cvxtao.reference.certificate import dual_value
from cvxtao.reference.columns import Hulls
from cvxtao.reference.master import Candidate, Rescaling

# The least total slack, in units of each row's range, that proves infeasibility.
_PROVEN = 1e-8


def require_feasible(model: Model, hulls: Hulls, solver: str | None) -> Array | None:
    """Raise if the dual function of the least-slack problem is positive somewhere.

    Otherwise return a point that is feasible or nearly so, if one was found.
    """
    program = model.program
    _require_room(model)
    relaxation = relax(program, model.typical, np.ones(len(program.rows), bool))
    form = lifted(model.varied(relaxation.program))
    slacks = relaxation.program.inputs - program.inputs
    lower, upper = (end[: end.size - slacks] for end in form.typical)
    form = replace(form, typical=(np.r_[lower, np.zeros(slacks)], np.r_[upper, np.ones(slacks)]))
    found = hulls.solve(form, Rescaling(), solver, 1e-3)
    if found is None:
        return None
    if dual_value(form, found.multipliers, Rescaling(), solver) > _PROVEN:
        uses_domains = found.inputs[relaxation.domains].sum() > _PROVEN
        raise _infeasible(model, _culprits(form, found), uses_domains=uses_domains)
    return found.inputs[: program.inputs] if found.solution.value <= 1e-6 else None


def require_no_ray(form: Form, direction: Array, solver: str | None, margin: float = 0.0) -> None:
    """Raise if the dual function rises for ever in this direction, which proves infeasibility."""
    ray = np.maximum(direction, form.floor)
    weights = np.abs(ray) * form.ranges.rows
    if not weights.any():
        return
    no_cost = Affine.zero(1, form.program.width)
    level = replace(form, program=replace(form.program, objective=no_cost), cost=0 * form.cost)
    if dual_value(level, ray / weights.sum(), Rescaling(), solver) > _PROVEN + margin:
        model = form.model
        names = [model.describe_row(row) for row in _heaviest(model_rows(form, weights))]
        inside = [
            model.describe(index)
            for index, place in enumerate(model.places)
            if isinstance(place, int) or not model.priced[place].all()
        ]
        raise _infeasible(model, names + inside, uses_domains=not names + inside)


def _require_room(model: Model) -> None:
    """Raise if bounds and domains alone leave no point, or if they make an atom infinite."""
    program = model.program
    lower, upper = program.domain_box()
    fixed = ~program.dependents(lower < upper)
    values = program.terms(np.clip(0.0, lower, upper), np.zeros(program.inputs))
    if (lower > upper).any() or not np.isfinite(values[fixed]).all():
        raise _infeasible(model, [], uses_domains=True)


def _culprits(form: Form, found: Candidate) -> list[str]:
    """Name the constraints that the certificate rests on, the weightiest first."""
    model, rows = form.model, found.solution.rows[: form.origin.size]
    own = form.origin >= 0
    weights = np.zeros(len(model.program.rows))
    # A row's last term is its slack, whose coefficient is the row's unit.
    slack = form.program.rows.matrix[:, form.program.objective.used()]
    weights[form.origin[own]] = (np.abs(rows) * abs(slack).max(axis=1).toarray())[own]
    names = [model.describe_row(row) for row in _heaviest(weights)]
    for index, place in enumerate(model.places):
        if isinstance(place, int):
            dual = found.solution.cones[place]
            parts = dual if isinstance(dual, list) else [dual]
            if any(part is not None and np.abs(part).max() > 0 for part in parts):
                names.append(model.describe(index))
    return names


def _heaviest(weights: Array) -> list[int]:
    """Return the rows whose weights are not negligible, the largest first."""
    order = np.argsort(-weights, kind="stable")
    return [int(row) for row in order[weights[order] > 1e-5 * weights.max(initial=0.0)]]


def _infeasible(
    model: Model, culprits: list[str], *, uses_domains: bool = False
) -> InfeasibleError:
    """Return the error that names the constraints in conflict."""
    shown = culprits[:5] + [f"{len(culprits) - 5} more"] * (len(culprits) > 5)
    if uses_domains:
        kinds = sorted({atom.name for atom in model.program.atoms if atom.has_domain})
        shown.append(f"the domain of {', '.join(kinds)}" if kinds else "a variable's bounds")
    return InfeasibleError(
        "The problem is infeasible: no average of the allowed actions satisfies "
        f"{' together with '.join(shown) or 'the constraints'}. Loosen a constraint, or add "
        "actions to the decision set."
    )


def require_bounded(model: Model, hulls: Hulls, solver: str | None, feasible: Array) -> None:
    """Raise if the optimum keeps falling as the ordinary variables get vastly more room."""
    program, size = model.program, model.size
    lower, upper = completed_box(program, model.typical)
    unit = np.maximum(np.maximum(np.abs(lower), np.abs(upper)), np.abs(feasible))[size:]
    values = []
    for radius in (1e10, 1e20, 1e30):
        boxed = replace(
            program,
            lower=np.r_[program.lower[:size], np.maximum(program.lower[size:], -radius * unit)],
            upper=np.r_[program.upper[:size], np.minimum(program.upper[size:], radius * unit)],
        )
        form = lifted(model.varied(boxed))
        form = replace(form, typical=(form.program.lower, form.program.upper))
        found = hulls.solve(form, Rescaling(), solver, 1e-3)
        if found is None:
            return
        values.append(found.solution.value)
    first, second = values[0] - values[1], values[1] - values[2]
    if first > 1e-3 * abs(values[0]) and second >= 0.9 * first and found is not None:
        far = np.r_[np.zeros(size), np.abs(found.inputs[size:]) / unit]
        position = np.searchsorted([s.stop for s in model.variables.spans], far.argmax(), "right")
        name = model.variables.keys.items[position].name()
        raise UnboundedError(
            f"The problem is unbounded: the variable `{name}` can improve the objective without "
            "limit. Bound it, or check the direction of the objective and of its constraints."
        )
