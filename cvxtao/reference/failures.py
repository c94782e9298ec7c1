"""Tells an infeasible or unbounded problem from one that a solver merely failed on."""

from dataclasses import replace

import numpy as np

from cvxtao.base import internals
from cvxtao.base.arrays import Array
from cvxtao.base.text import percent
from cvxtao.convex.affine import Affine
from cvxtao.convex.magnitudes import completed_box
from cvxtao.convex.program import Program
from cvxtao.convex.relaxation import relax
from cvxtao.errors import Error, InfeasibleError, UnboundedError
from cvxtao.model.form import Form, lifted
from cvxtao.model.model import Model
from cvxtao.model.multipliers import model_rows
from cvxtao.reference.certificate import dual_value
from cvxtao.reference.columns import Hulls
from cvxtao.reference.master import Candidate, Rescaling

# The least total slack, in units of each row's range, that proves infeasibility.
_PROVEN = 1e-8


class ProvenInfeasibleError(Error):
    """A dual certificate that no average is feasible. It becomes an `InfeasibleError`, or rounding.

    Attributes
    ----------
    culprits : str
        The constraints that it rests on.
    nearest : array or None
        A point that violates them little, if the proof gave one.
    least : float
        A conflict, over its rows' size, that there is at least. It may be 0.
    ray : array or None
        The direction of the form's multipliers in which the dual function rises for ever.
    """

    ray: Array | None = None

    def __init__(self, culprits: str, nearest: Array | None = None, least: float = 0.0) -> None:
        super().__init__(culprits)
        self.culprits, self.nearest, self.least = culprits, nearest, least

    def error(self, size: str = "") -> InfeasibleError:
        """Return the user's error. ``size`` is a sentence on how large the conflict is."""
        if not size and self.least:
            size = f"Every average misses by at least {percent(self.least)} of a row's size."
        error = InfeasibleError(
            f"The problem is infeasible: no average of the allowed actions satisfies "
            f"{self.culprits}. {size}{' ' * bool(size)}Loosen a constraint, or add actions to the "
            "decision set."
        )
        error.partial = self.partial
        return error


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
        names = _named(model, _culprits(form, found), uses_domains=uses_domains)
        raise ProvenInfeasibleError(names, found.inputs[: program.inputs])
    return found.inputs[: program.inputs] if found.solution.value <= 1e-6 else None


def require_no_ray(form: Form, direction: Array, solver: str | None, margin: float = 0.0) -> None:
    """Raise if the dual function rises for ever in this direction, which proves infeasibility."""
    ray = np.maximum(direction, form.floor)
    weights = np.abs(ray) * form.ranges.rows
    if not weights.any():
        return
    no_cost = Affine.zero(1, form.program.width)
    level = replace(form, program=replace(form.program, objective=no_cost), cost=0 * form.cost)
    ray = ray / weights.sum()
    require_no_rise(form, ray, dual_value(level, ray, Rescaling(), solver), margin)


def require_no_rise(form: Form, ray: Array, rise: float, margin: float = 0.0) -> None:
    """Raise if the dual function of the rows alone is positive at a ray of about unit length."""
    if not rise > _PROVEN + margin:
        return
    model, weights = form.model, np.abs(ray[: form.priced])
    # A row's constant is about its size wherever it nearly holds.
    sizes = np.abs(form.program.rows.offset[: form.priced])
    if not sizes.all():
        sizes = np.where(sizes > 0, sizes, form.ranges.rows[: form.priced])
    names = _heaviest(model, model_rows(form, weights * sizes))
    inside = [
        model.describe(index)
        for index, place in enumerate(model.places)
        if isinstance(place, int) or not model.priced[place].all()
    ]
    least = rise / total if (total := float(weights @ sizes)) and not inside else 0.0
    culprits = _named(model, names + inside, uses_domains=not names + inside)
    proof = ProvenInfeasibleError(culprits, least=least)
    proof.ray = ray
    raise proof


def _require_room(model: Model) -> None:
    """Raise if bounds and domains alone leave no point, or if they make an atom infinite."""
    program = model.program
    lower, upper = program.domain_box()
    varies = program.dependents(lower < upper)
    values = program.terms(np.clip(0.0, lower, upper), np.zeros(program.inputs))
    if (lower > upper).any() or not np.isfinite(values[~varies]).all():
        raise ProvenInfeasibleError(_named(model, [], uses_domains=True))
    # One entry that is stuck at a pole is enough, such as the log of a chance that is always 0.
    is_used = program.objective.used() | program.rows.used()
    for atom, taken, given in program.layout:
        if internals.is_elementwise(atom.item) and atom.width == atom.size:
            arguments = program.arguments[taken]
            is_stuck = ~arguments.touches(varies) & is_used[given] & ~np.isfinite(values[given])
            if is_stuck.any():
                why = _constant_entry(model, arguments[[int(is_stuck.argmax())]], values)
                raise ProvenInfeasibleError(f"the domain of {atom.name}{why}")


def _constant_entry(model: Model, argument: Affine, values: Array) -> str:
    """Name an entry of a decision that a constant argument is made of."""
    for entry in argument.matrix.indices[:1].tolist() * (model.slots_an_action == 1):
        for naming, span in zip(model.namings, model.decisions.spans, strict=True):
            if span.start <= entry < span.stop:
                return f", as {naming.entry(entry - span.start)} is always {values[entry]:g}"
    return ""


def _culprits(form: Form, found: Candidate) -> list[str]:
    """Name the constraints that the certificate rests on, the weightiest first."""
    model, rows = form.model, found.solution.rows[: form.origin.size]
    own = form.origin >= 0
    weights = np.zeros(len(model.program.rows))
    # A row's last term is its slack, whose coefficient is the row's unit.
    slack = form.program.rows.matrix[:, form.program.objective.used()]
    weights[form.origin[own]] = (np.abs(rows) * abs(slack).max(axis=1).toarray())[own]
    names = _heaviest(model, weights)
    for index, place in enumerate(model.places):
        if isinstance(place, int):
            dual = found.solution.cones[place]
            parts = dual if isinstance(dual, list) else [dual]
            if any(part is not None and np.abs(part).max() > 0 for part in parts):
                names.append(model.describe(index))
    return names


def _heaviest(model: Model, weights: Array) -> list[str]:
    """Name each constraint that has rows whose weights are not negligible, the weightiest first."""
    counts = weights > 1e-5 * weights.max(initial=0.0)
    named = []
    for index, place in enumerate(model.places):
        if isinstance(place, slice) and (entries := np.flatnonzero(counts[place])).size:
            name = model.describe(index, int(entries[0]) if entries.size == 1 else None)
            many = f"{entries.size:,} entries of " * (entries.size > 1)
            named.append((-weights[place].sum(), index, many + name))
            counts[place] = False
    return [name for *_, name in sorted(named)] + ["the attributes of a variable"] * int(
        counts.any()
    )


def _named(model: Model, culprits: list[str], *, uses_domains: bool) -> str:
    """List the constraints in conflict."""
    culprits = list(dict.fromkeys(culprits))
    shown = culprits[:3] + [f"{len(culprits) - 3:,} more"] * (len(culprits) > 3)
    if uses_domains:
        kinds = sorted({atom.name for atom in model.program.atoms if atom.has_domain})
        shown.append(f"the domain of {', '.join(kinds)}" if kinds else "a variable's bounds")
    return " together with ".join(shown) or "the constraints"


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
        # The point itself must be far out, and worth what the solver says.
        real = program.objective(program.terms(found.inputs))[0]
        is_real = far.max() > 1e10 and real < values[2] + second / 2
        if not (is_real and _is_borne_out(program, found.inputs)):
            return
        far = far[: model.variables.spans[-1].stop]
        position = np.searchsorted([s.stop for s in model.variables.spans], far.argmax(), "right")
        name = model.variables.keys.items[position].name()
        raise UnboundedError(
            f"The problem is unbounded: the variable `{name}` can improve the objective without "
            "limit. Bound it, or check the direction of the objective and of its constraints."
        )


def _is_borne_out(program: Program, inputs: Array) -> bool:
    """Say whether the rows on the input that gains most hold. In a vast box it may be all noise."""
    terms = program.terms(inputs)
    gains = -program.objective.matrix.toarray()[0] * np.nan_to_num(terms)
    rows = program.rows(terms)
    excess = np.where(program.equal, np.abs(rows), rows)
    is_broken = excess > 1e-3 * program.rows.magnitude(np.abs(terms))
    return not is_broken[program.rows.touches(np.arange(program.width) == gains.argmax())].any()
